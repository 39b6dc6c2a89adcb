"""What users call: `Problem`, `Quantity`, `expectation`, `optimise` and `integrate`."""
