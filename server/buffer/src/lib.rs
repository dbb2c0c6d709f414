//! Buffer policies, stack-depth curves and the sharing of memory among tables.
