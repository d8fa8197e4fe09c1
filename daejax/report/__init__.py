"""Results for people: summaries, diagnostics, plots and saved fits. All of it runs on the host."""
