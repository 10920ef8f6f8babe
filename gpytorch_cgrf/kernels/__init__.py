"""The GPyTorch kernels of this package."""
