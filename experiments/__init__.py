"""Studies that use the public interface alone. Run them with `python -m experiments`."""
