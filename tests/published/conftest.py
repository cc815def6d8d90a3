import numpy as np
import pytest

_CHECKS = []


@pytest.fixture
def agrees():
    """Assert that ours is within a tolerance of what was published. `pytest -v` lists them all."""

    def check(what, ours, published, tolerance):
        ours, published = np.broadcast_arrays(np.asarray(ours, float), np.asarray(published, float))
        printed = ~np.isnan(published)
        errors = abs(ours - published)[printed]
        worst = np.argmax(errors)
        _CHECKS.append(
            (
                what,
                errors.size,
                published[printed][worst],
                ours[printed][worst],
                errors[worst],
                tolerance,
            )
        )
        assert errors[worst] <= tolerance, what

    return check


def pytest_terminal_summary(terminalreporter, config):
    if config.option.verbose > 0:
        for what, size, published, ours, error, tolerance in _CHECKS:
            terminalreporter.write_line(
                f"| {what} | {size:,} | {published:.6g} | {ours:.6g} | {error:.2g} | {tolerance:g} |"
            )
