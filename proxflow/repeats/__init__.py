"""Jobs that run a forecast many times: in parts, to a stated precision, and for slopes by parameters."""
