"""What `discretizations` and `nsa_ode` both stand on. Private to the two packages."""
