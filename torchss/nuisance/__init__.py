"""Nuisance models: which rows train each of them, in which folds. All training starts here."""
