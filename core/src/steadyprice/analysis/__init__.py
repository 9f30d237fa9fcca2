"""Price analysis: explanations, ranges, degeneracy, ensembles and stabilizer weight tuning."""
