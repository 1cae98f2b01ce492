"""All policy: what to try next, the best point and bound so far, and the verdict."""
