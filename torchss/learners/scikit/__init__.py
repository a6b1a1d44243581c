"""scikit-learn estimators, and anything else with fit and predict, as learners."""
