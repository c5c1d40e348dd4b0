from pathlib import Path

TESTS = Path(__file__).parent
ROOT, DATA = TESTS.parent, TESTS / "data"
