"""The library's messages in the words of the command line, so that a remedy names a flag and not a call."""

from __future__ import annotations

import re

#: In order: what a message says, and what is printed for it.
_PHRASES = [
    (r'method="simulate"(,? (and|with) (a )?seed=?)?', "levelcross simulate"),
    (r"simulate\(\) or sample_path\(\)", "levelcross simulate"),
    (r", (or use|and) sample_path[^,;]*$", ""),
    (r"\b(use|average over) sample_path\(\)", r"\1 a sample path, in Python"),
    (r"\b(servers|capacity)=(\d+)", r"--\1 \2"),
    (r"\bvacation=None", "no --vacation"),
    (r"\brequired_(limit|speed|servers|capacity)\b(\(\))?", r"--find \1"),
    (r"\bMarkovWork\b", "work in runs"),
    (r"\b(?:[Tt]race\.)?(simulate|solve|replay|fit|size|sweep)\((?:\.\.\.)?\)", r"levelcross \1"),
    (r"\bsave\(\)", "levelcross fit"),
    (r"\bPartialRejection or CompleteRejection\b", "--policy partial or complete"),
    (r"\b(Partial|Complete)Rejection\((?:limit|\.\.\.)?\)", lambda match: f"--policy {match[1].lower()} with --limit"),
    (r"\bImpatience\((?:limit|\.\.\.)?\)", "--policy impatience with --limit"),
    (r"\b(Partial|Complete)Rejection\(([^()]*(?:\([^()]*\))?)\)", lambda m: f"--policy {m[1].lower()} --limit {m[2]}"),
    (r"\bImpatience\(([^()]*(?:\([^()]*\))?)\)", r"--policy impatience --limit \1"),
    (r"\b(Partial|Complete)Rejection\b", lambda match: f"--policy {match[1].lower()}"),
    (r"\bImpatience\b", "--policy impatience"),
    (r"\bAcceptAll(\(\))?", "--policy none"),
    (r"\bpolicy (is )?--policy", "--policy"),
    (r'\barrivals="(\w+)"', r"--fit \1"),
    (r'\bwork="(independent|markov)"', r"--fit-work \1"),
    (r'\b(routing|find)="([\w-]+)"', r"--\1 \2"),
    (
        r"(?<![-\w])(rtol|lost_work|mean_wait|claim_rate|time_format)\b(?!_)",
        lambda match: f"--{match[1].replace('_', '-')}",
    ),
    (r"\b(Renewal|Empirical|Mixture|PhaseType|Piecewise)\b(?=[(,;]| or| with|$)", lambda match: match[1].lower()),
    (r"\bMarkovArrivals\b", "markov"),
    (r"; see asymptotics\(\)", ""),
]
#: Text in single quotes is a user's own: a file, a column or a cell.
_QUOTED = r"((?<!\w)'[^']*'(?!\w))"
#: Messages about a log name an argument and then its flag, as in "missing='skip' or 'zero' (--missing)".
_VALUE = r"""(?:'[^']*'|"[^"]*"|\w+)"""
_BOTH_FORMS = rf"\b(?:\w+= and )?\w+=(?P<values>{_VALUE}(?: or {_VALUE})*)? \((?P<flag>--[^()]*)\)"


def _flag_alone(match: re.Match[str]) -> str:
    flag, values = match["flag"], match["values"]
    if flag is None:  # a user's text
        return match[0]
    if flag == "--work":
        return "--work NUMBER"
    return flag if " " in flag or not values else f"{flag} {values}"


def for_command_line(message: str) -> str:
    """The message with the names of Python's calls and arguments replaced by commands and flags."""
    message = re.sub(f"{_QUOTED}|{_BOTH_FORMS}", _flag_alone, message)
    pieces = re.split(_QUOTED, message)
    for index in range(0, len(pieces), 2):
        for pattern, flag in _PHRASES:
            pieces[index] = re.sub(pattern, flag, pieces[index])  # type: ignore[call-overload]
    return "".join(pieces)
