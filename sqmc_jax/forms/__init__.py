"""The model classes. Each lowers to a `FeynmanKac`, which is all that the filter knows."""
