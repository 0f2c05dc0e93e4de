"""Fail if a JUnit report has a test that was skipped for any reason but the lack of a GPU."""

import re
import sys
from xml.etree import ElementTree


def forbidden_skips(report: str) -> list[str]:
    return [
        f"{case.get('classname')} {case.get('name')}: {skip.text or skip.get('message')}"
        for case in ElementTree.parse(report).iter("testcase")
        for skip in case.findall("skipped")
        if skip.get("type") != "pytest.xfail" and not re.search("GPU|CUDA", skip.get("message", ""), re.I)
    ]


if __name__ == "__main__":
    skips = [skip for report in sys.argv[1:] for skip in forbidden_skips(report)]
    if skips:
        sys.exit("These tests must not be skipped in CI:\n" + "\n".join(skips))
