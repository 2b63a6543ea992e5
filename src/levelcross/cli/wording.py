"""The library's messages in the words of the command line, so that a remedy names a flag and not a call."""

from __future__ import annotations

import re

#: In order: what a message says, and what is printed for it.
_PHRASES = [
    (r'method="simulate"(,? (and|with) (a )?seed=?)?', "levelcross simulate"),
    (r"simulate\(\) or sample_path\(\)", "levelcross simulate"),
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
    (r"\bwork_each=(\w+)?", "--work NUMBER"),
    (r"\bdayfirst=True", "--dayfirst"),
    (r"\bdayfirst=False", "--monthfirst"),
    (r"\b(time|work)=(?=[\s,;.)]|$)", r"--\1-column"),
    (r'\barrivals="(\w+)"', r"--fit \1"),
    (r'\bwork="(independent|markov)"', r"--fit-work \1"),
    (
        r"\b(missing|time_unit|time_format|timezone|decimal|delimiter|encoding|sheet|routing|find)=(\"[^\"]*\")?",
        lambda match: f"--{match[1].replace('_', '-')} {match[2] or ''}".rstrip(),
    ),
    (r"(?<![-\w])(rtol|lost_work|mean_wait|claim_rate)\b(?!_)", lambda match: f"--{match[1].replace('_', '-')}"),
    (r"\b(Renewal|Empirical|Mixture|PhaseType|Piecewise)\b(?=[(,;]| or| with|$)", lambda match: match[1].lower()),
    (r"\bMarkovArrivals\b", "markov"),
    (r"; see asymptotics\(\)", ""),
]
#: Text in single quotes is a user's own: a file, a column or a cell.
_QUOTED = r"((?<!\w)'[^']*'(?!\w))"


def for_command_line(message: str) -> str:
    """The message with the names of Python's calls and arguments replaced by commands and flags."""
    pieces = re.split(_QUOTED, message)
    for index in range(0, len(pieces), 2):
        for pattern, flag in _PHRASES:
            pieces[index] = re.sub(pattern, flag, pieces[index])  # type: ignore[call-overload]
    return "".join(pieces)
