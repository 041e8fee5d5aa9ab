"""Care for trouble that is local in the state: edges, poles, and places where the equation is steep."""
