from sweeping import no_report, started  # noqa: F401
