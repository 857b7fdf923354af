"""The names that people, vendors and training tools give to columns."""

import re
import unicodedata


def plain(name: str) -> str:
    """A name's letters alone, without case, accents or a unit: ``Clôture (EUR)*`` is cloture."""
    name = re.sub(r"(?<=\S)\s*(\(.*?\)|\[.*?\])", "", name)
    return "".join(filter(str.isalpha, unicodedata.normalize("NFKD", name.casefold())))


def metric(name: str) -> str:
    """Its last part alone: ``run 1 - time/total_timesteps`` is totaltimesteps."""
    return plain(re.split(r" - |/(?!\w*\))", name)[-1])


def _words(text: str) -> frozenset[str]:
    return frozenset(map(plain, text.split()))


def _either(text: str) -> str:
    return "|".join(_words(text))


_CLOSE = """close closing closeprice closingprice closelast priceclose pxlast schluss schlusskurs
    clôture cierre chiusura fechamento slot slotkoers zamknięcie закрытие 收盘 收盘价
    收盤價 終値 종가"""
_PRICE = """price prices last lastprice nav prc settle settlement kurs zuletzt letzter dernier cours
    prix último precio prezzo preço koers ostatnio şimdi цена 单位净值"""
_DATE = "datum fecha data tarih дата 日期 交易日期 日付 日付け 날짜 일자"
NON_ASCII = [word for word in f"{_CLOSE} {_PRICE} {_DATE}".split() if not word.isascii()]
OTHER_PRICES = _words("open high low erster eröffnung hoch tief otwarcie 开盘 最高 最低 始値")
VOLUMES = _words("volume volumen vol wolumen объём 成交量 出来高 openint dividends stocksplits")
DATES = _words(f"date dates datetime timestamp tradedate tradingdate observationdate {_DATE}")
TIMES = _words("time uhrzeit zeit heure hora opentime walltime unix")
SYMBOLS = _words("""ticker tickers symbol symbols asset stock name code tic permno isin instrument
    company security fund coin series variable""")
_QUALIFIERS = _words("""prev previous open high low bid ask avg average mean log std min max
    cumulative cum adj""")

# Patterns of names: a noun, with any of the words that may stand around it.
MEAN = "mean|avg|average|running|moving|rolling|smooth(ed)?|ema"
_SCOPE = f"({MEAN}|ep|episod(e|ic)|total|cumulative|sum|eval(uation)?|test|train(ing)?|step|per)*"
_TALLY = "(total|global|num(ber)?|n[or]?|idx?|index|count|env|agent|train(ing)?|sampled|lifetime)*"
EPISODE, STEP = (f"{_TALLY}({noun})s?{_TALLY}" for noun in ("ep|episode", "(time)?step|frame|t"))
ROUND = f"{_TALLY}(ite?r|iteration|epoch|update)s?{_TALLY}"
TRAINING = f"(?!ts?$)({EPISODE}|{STEP}|{ROUND})"
COUNTER = f"{TRAINING}|index|idx?|row(names)?|unnamed|no|day|week|month|year|period|obs"
TIME = r"\w*(time|timestamp|elapsed|clock|seconds|minutes|hours)(total|elapsed)?([mn]?s|sec|utc)?"
AUXILIARY = f"{_SCOPE}(len(gth)?s?|seed|done|epsilon|lr|fps){_SCOPE}"
LENGTH = f"{_SCOPE}len(gth)?s?{_SCOPE}"
_OF_A_NETWORK = r"(values?|critics?|loss(es)?)/(rew|ret|cost)"  # estimates and errors, not outcomes
_ADJUSTED = r"(close)?adjusted|調整後終値|adjcloseadj\w+"  # Yahoo's page adds its tool tips
_GLUCOSE = "gl[uy][ck](os|em)|bloodsugar|mgdl|mmoll"

# The columns worth reading, best first: the kind that each holds, and a pattern of its names.
ROLES = {
    "windows": ("rewards", r"\w*histstatsepisodereward"),  # RLlib's lists of episodes
    "adjusted": ("prices", f"adj(usted)?(close|(clos(e|ing))?price)|closeadj|{_ADJUSTED}"),
    "close": ("prices", rf"{_either(_CLOSE)}|closecloseprice\w*"),
    "price": ("prices", _either(_PRICE)),
    "reward": ("rewards", "score|pnl|profit"),
    "mean reward": ("rewards", f"({MEAN})score"),
    "log": ("log-returns", "logret(urns?)?"),
    "return": ("", "returns?|ret|(daily|simple)return|pctchange|rendite"),
    "loss": ("losses", "loss(es)?"),
    "cost": ("losses", f"{_SCOPE}costs?{_SCOPE}"),
    "glucose": ("levels", f"(?!.*(rate|change|ketone)).*({_GLUCOSE}).*|bg|gl|cgm|[es]gv"),
}


def role(name: str, training: bool = False) -> str | None:
    """What a column of this name holds, if it says so. In ``training``, a return is a reward."""
    word, last = plain(re.sub(r"(?i)\((?=mg/dl|mmol/l)", "", name)), metric(name)
    if re.match(_OF_A_NETWORK, name.rpartition(" - ")[2].casefold()):
        return None
    rewarding = (training or re.search("rew|ep", last)) and "histstats" not in word
    if rewarding and re.fullmatch(f"{_SCOPE}(rew(ard)?|ret(urn)?|score)s?{_SCOPE}", last):
        return "mean reward" if re.search(MEAN, last) else "reward"
    return next((key for key, (_, names) in ROLES.items() if re.fullmatch(names, word)), None)


def known(name: str) -> bool:
    return plain(name) in OTHER_PRICES | VOLUMES | DATES or bool(role(name))


def asset_and_role(name: str) -> tuple[str, str | None]:
    """Split a name that joins the two, as ``BRK.B.Adjusted`` and ``Adj Close_MSFT`` do."""
    cuts = [(name[: cut.start()], name[cut.end() :]) for cut in re.finditer(r"[\s._:/-]+", name)]
    for asset, field in cuts + [cut[::-1] for cut in reversed(cuts)]:
        if asset and plain(asset) not in _QUALIFIERS and role(field) and not is_ticker(field):
            return asset.strip("(),' "), role(field)
    return "", None


def is_ticker(name: str) -> bool:
    """Whether a name that has a role is also a company's."""
    return name in ("COST", "BG", "GL")
