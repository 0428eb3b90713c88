"""One file for each verb or model: labelled input, then tasks, then a labelled result."""
