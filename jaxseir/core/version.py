"""The version of jaxseir."""

__version__ = "0.1.0"
