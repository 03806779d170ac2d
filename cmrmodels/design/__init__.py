"""From formulas and data to design matrices and links. Only this package imports formulaic."""
