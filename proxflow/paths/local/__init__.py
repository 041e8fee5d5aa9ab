"""Substeps for trouble that is local in the state: edges, poles, narrow features and steep regions."""
