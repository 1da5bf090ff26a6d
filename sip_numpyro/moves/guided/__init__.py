"""The split-merge that fits components to rows, for families without a predictive."""
