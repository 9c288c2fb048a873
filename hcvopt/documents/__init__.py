"""What hcvopt writes for people to read: derivations, reports and a starter problem."""
