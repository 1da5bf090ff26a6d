"""One exact move a file. Each leaves the posterior invariant, and sees a family only through its protocol."""
