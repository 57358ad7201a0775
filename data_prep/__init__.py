"""The paper's cohorts, from raw download to a clean table or image set."""
