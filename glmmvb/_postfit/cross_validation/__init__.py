"""Cross-validation: repeat the whole selection in each fold, and predict the rest."""
