"""Whether output that the docs quote is what the code printed, within the tolerance that CONTRIBUTING.md states."""

import re

NUMBER = r"<?-?\d(?:[\d,]*\d)?(?:\.\d+)?"
TRAINED_SHARE = 0.25  # of a number that depends on a network's training
TRAINED_ERRORS = 1  # standard errors, for such an estimate or a limit of its interval
COLUMNS = ["estimate", "std_error", "ci_lower", "ci_upper", "p_value"]


def value(number):
    return float(number.replace(",", "").lstrip("<"))


def last_digit(number):
    """One unit in the last decimal place, or nothing for a count."""
    _, point, decimals = number.partition(".")
    return 10.0 ** -len(decimals) if point else 0.0


def tolerances(passage, is_exact):
    """How far each number of the passage may be from the one printed."""
    found = []
    in_table = False
    for line in passage.splitlines():
        numbers = re.findall(NUMBER, line)
        allowed = [last_digit(number) for number in numbers]
        if not is_exact:
            allowed = [
                max(least, TRAINED_SHARE * abs(value(n))) for n, least in zip(numbers, allowed, strict=True)
            ]
            is_row = re.search(rf"(\s{NUMBER}\s*){{5}}$", line) is not None
            if in_table and is_row:
                margin = TRAINED_ERRORS * value(numbers[-4])
                allowed[-5:] = [margin, allowed[-4], margin, margin, 1]  # the p-value follows from the others
            in_table = line.split()[-5:] == COLUMNS or (in_table and is_row)
        found += allowed
    return found


def assert_quotes(quotation, output, is_exact):
    """Each passage of the quotation, between lines of three dots, is in the output, and they are in order."""
    rest = " ".join(output.split())
    for passage in re.split(r"^\.\.\.$", quotation, flags=re.MULTILINE):
        words = " ".join(passage.split())
        found = re.search(f"({NUMBER})".join(map(re.escape, re.split(NUMBER, words))), rest)
        assert found, f"{passage}\nis not in\n{output}"
        numbers = zip(re.findall(NUMBER, words), found.groups(), tolerances(passage, is_exact), strict=True)
        for quoted, printed, allowed in numbers:
            assert abs(value(printed) - value(quoted)) <= allowed * (1 + 1e-9), (
                f"{quoted} is {printed} in\n{output}"
            )
        rest = rest[found.end() :]
