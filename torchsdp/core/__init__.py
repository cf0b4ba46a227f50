"""Problems, Gibbs states, estimators, update rules and the one Trainer loop. No family is known here."""
