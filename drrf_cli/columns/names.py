"""What a column's name suggests. A name alone seldom decides anything: the cells must agree."""

import re

from drrf_cli.columns.screening import has_id_name

PERSON = (
    r"user|customer|client|visitor|member|patient|person|subject|participant|respondent|student|"
    r"pupil|worker|employee|player|subscriber|account|cookie|anonymous|buyer|shopper|individual"
)
GROUP = (
    r"unit|school|class|classroom|site|firm|company|store|shop|branch|village|town|city|county|"
    r"state|country|district|hospital|clinic|practice|household|hh|family|cluster|centre|center|"
    r"market|team|plant|fips"
)
PERIOD = (
    r"day|date|week|wk|month|year|yr|quarter|qtr|period|wave|round|hour|timestamp|ts|dt|ds|phase|"
    r"datum|woche|monat|jahr|jour|semaine|mois|annee|fecha|dia|semana|mes|ano"
)
# Before a period's name, these say when a row came in, as opposed to a measure over that period.
ENTRY = (
    r"signup|sign up|entry|entered|exposure|exposed|enrol\w*|start\w*|assign\w*|first|join\w*|"
    r"created|calendar|fiscal|survey|experiment|exp|test|study|trial|cohort|random\w*|admi\w*"
)
EXIT = (
    r"last|latest|end\w*|final|exit|stop|death|died|churn\w*|cancel\w*|conver\w*|updated|modified|"
    r"closed|discharge\w*|left|until|outcome|follow\w*|paid|purchase\w*|return\w*|renew\w*|expir\w*"
)
NUMBERED = r"( ?(id|uid|uuid|key|code|no|nr|num|number|index|idx|name|hash))?"
HEADS = rf"({PERSON}|people|trial|recipient|impression|send|ob|observation|row|unit)s|people|obs"
EVENTS = (
    r"event|status|died|dead|death|deceased|fail\w*|churn\w*|relapse\w*|recur\w*|progress\w*|"
    r"observed|fustat|delta|arrest\w*|default\w*|cancel\w*|quit|left|exited|attrit\w*"
)
HARMS = (
    r"churn\w*|attrit\w*|cancel\w*|unsubscri\w*|uninstall\w*|drop ?outs?|dropped|lapsed|quit|"
    r"died|dead|deaths?|dth|deceased|mortality|fatal\w*|relapse\w*|recurr\w*|readmi\w*|"
    r"hospitali[sz]\w*|infect\w*|complications?|adverse|pain|stroke|injur\w*|accidents?|"
    r"default(s|ed)?|delinquen\w*|overdue|fraud\w*|chargebacks?|refund\w*|complain\w*|"
    r"bounce[sd]?|abandon\w*|errors?|crash\w*|fail\w*|defects?|latency|downtime|delays?|"
    r"arrest\w*|recidiv\w*|crimes?|unemploy\w*|absen\w*|loss(es)?"
)
CENSORED = r"cens|censor\w*|cnsr"
DURATION = (
    r"\w*time|duration|dur|tenure|surv\w*|follow\w*|fu|spell|tte|aval|os|pfs|"
    r"days|weeks|months|years"
)


def words(name: str) -> str:
    """Split a name into words, so that `userID`, `user_id` and `User Id` are all "user id"."""
    return " ".join(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).casefold()


def is_all(pattern: str, name: str) -> bool:
    return bool(re.fullmatch(pattern, words(name)))


def has(pattern: str, name: str) -> bool:
    return bool(re.search(rf"\b({pattern})\b", words(name)))


def says_nothing(name: str) -> bool:
    """Tell whether a name says nothing, as `y`, `V7` and `col_3` do."""
    return is_all(r"[a-z]?|col|column|var|field", name)


def names_a_person(name: str) -> bool:
    pattern = rf"(\w+ )?({PERSON})( \w+)? ?(id|uid|uuid|key|hash)|({PERSON}){NUMBERED}"
    return is_all(rf"{pattern}|uid|pid|(device|distinct) ?id|email|id ({PERSON})", name)


def names_a_unit(name: str) -> bool:
    """Tell whether a name is of somebody or some place, which a treatment cannot have changed."""
    return names_a_person(name) or is_all(rf"({GROUP}){NUMBERED}|id( ({GROUP}))?", name)


def names_a_stratum(name: str) -> bool:
    """Tell whether a name is of a place or a block, which may have an allocation of its own."""
    return is_all(rf"({GROUP}|region|strat(um|a)|block|platform){NUMBERED}", name)


def names_a_label(name: str) -> bool:
    return has_id_name(name) or names_a_unit(name)


def names_a_period(name: str) -> bool:
    return is_all(rf"(({ENTRY}) ?)*({PERIOD}){NUMBERED}( of ({ENTRY}))?|({ENTRY}) (at|time)", name)


def may_name_a_period(name: str) -> bool:
    """Tell whether a name may be a period's, as `time` and `spend_month` may."""
    return has(rf"{PERIOD}|time|t|cohort|batch", name)


def names_the_later_period(name: str) -> bool:
    return is_all(r"(is )?(post|after)( ?(period|treatment|policy|launch|reform|change))?", name)


def names_a_harm(name: str) -> bool:
    """Tell whether less of what is named is plainly better. "Days to churn" turns that round."""
    return has(HARMS, name) and not has(
        r"no|not|non|never|free|without|to|until|since|avoid\w*", name
    )


def names_a_measure(name: str) -> bool:
    """Tell whether a name is of a measure that can be as evenly spread as days are."""
    return has(r"age|score|result|grade|points|rating|rank\w*|\w*centile|pct\w*|level", name)


def names_an_ending(name: str) -> bool:
    return has(EXIT, name)


def names_an_offer(name: str) -> bool:
    offer = r"assign(ed|ment)|offered|invited|encouraged|encouragement|lottery|randomi[sz]\w+|itt"
    return is_all(
        rf"((was|is|won|treatment|random) )?({offer})( (arm|group|treatment|winner))?", name
    )


def names_a_head_count(name: str) -> bool:
    lead = r"(n|num|number of|total|unique|nb) ?"
    return is_all(rf"({lead})?({HEADS})|n|count|cnt|freq|frequency|({PERSON}) count", name)


def names_a_rate(name: str) -> bool:
    return has(r"rate|share|prop\w*|frac\w*|pct|percent\w*|ctr|cvr|conv\w*", name) or "%" in name


def names_a_duration(name: str) -> bool:
    return has(DURATION, name)


def names_censoring(name: str) -> bool:
    return has(rf"{CENSORED}|alive|(is|still) active", name)


def is_an_ending(label: str) -> bool:
    return label.isdigit() or has(rf"{EVENTS}|{CENSORED}|alive|active", label)


def names_a_status(name: str) -> bool:
    is_other_status = has(
        r"marital|smok\w*|employ\w*|social|perf\w*|hiv|tumou?r|prior|prev\w*", name
    )
    return names_censoring(name) or (has(EVENTS, name) and not is_other_status)
