"""The applications, written with the public interface of gpytorch_cgrf alone."""
