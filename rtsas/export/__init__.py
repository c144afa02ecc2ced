"""Results in the formats that surveyors use."""
