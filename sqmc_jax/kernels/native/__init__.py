"""The kernels' C++ bodies, and the script that compiles them."""
