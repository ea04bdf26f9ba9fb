"""What runs where the data is. Internal: the public interface is the `dfal` package."""

__version__ = "0.1.0"
