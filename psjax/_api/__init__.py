"""What users call: their input is checked here, and converted for the layers below."""
