"""The restart policy: where the next search begins, and the covariance that long runs learn."""
