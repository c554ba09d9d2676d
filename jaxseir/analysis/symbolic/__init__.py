"""A model as formulas, in SymPy. Import these modules only when they are needed."""
