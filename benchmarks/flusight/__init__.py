"""Weekly influenza admissions by state, under the protocol of FluSight."""
