"""The verbs: each picks the model that a call or a result names, and runs it."""
