"""Records of deaths or of follow-up: how they are recognised, read, tallied and audited."""
