"""The expression language of model files: parsed, checked and evaluated."""
