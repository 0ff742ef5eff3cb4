"""The paper's step 1, its rules and branching, and its proposals A, B and C."""
