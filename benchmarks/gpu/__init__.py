"""What a step launches on a GPU, from compiling alone, and times for those who have one."""
