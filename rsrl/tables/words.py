"""The names that people and vendors give to columns."""

import re
import unicodedata


def plain(name: str) -> str:
    """A name's letters alone, without case, accents or a unit in brackets.

    >>> plain("Clôture (EUR)*"), plain("<CLOSE>"), plain("5. adjusted close")
    ('cloture', 'close', 'adjustedclose')
    """
    name = re.sub(r"(?<=\S)\s*(\(.*?\)|\[.*?\])", "", name)
    return "".join(filter(str.isalpha, unicodedata.normalize("NFKD", name.casefold())))


def _words(text: str) -> frozenset[str]:
    return frozenset(map(plain, text.split()))


_CLOSE = """close closing closeprice closingprice closelast priceclose pxlast schluss schlusskurs
    clôture cierre chiusura fechamento slot slotkoers zamknięcie закрытие 收盘 收盘价
    收盤價 終値 종가"""
_PRICE = """price prices last lastprice nav prc settle settlement kurs zuletzt letzter dernier cours
    prix último precio prezzo preço koers ostatnio şimdi цена 单位净值"""
_DATE = "datum fecha data tarih дата 日期 交易日期 日付 日付け 날짜 일자"

# The columns worth reading, best first.
ROLES = {
    "adjusted": _words(
        "adjclose adjustedclose adjusted closeadj closeadjusted adjprice adjustedprice "
        "adjustedclosingprice adjustedcloseprice adjcloseprice 調整後終値"
    ),
    "close": _words(_CLOSE),
    "price": _words(_PRICE),
    "reward": _words(
        "reward rewards episodereward episodicreward totalreward episodereturn episodicreturn "
        "eprew eprewmean rollouteprewmean meanreward evalmeanreward score pnl profit"
    ),
    "log": _words("logreturn logreturns logret"),
    "return": _words("return returns ret dailyreturn simplereturn pctchange rendite"),
    "loss": _words("loss losses"),
}
OTHER_PRICES = _words("open high low erster eröffnung hoch tief otwarcie 开盘 最高 最低 始値")
VOLUMES = _words("volume volumen vol wolumen объём 成交量 出来高 openint dividends stocksplits")
DATES = _words(f"date dates datetime timestamp tradedate tradingdate observationdate {_DATE}")
TIMES = _words("time uhrzeit zeit heure hora opentime walltime unix")
TRAINING = _words("episode episodes step steps timestep timesteps iteration epoch")
COUNTERS = TRAINING | _words("index rownames unnamed row id no day week month year period obs")
SYMBOLS = _words(
    "ticker tickers symbol symbols asset stock name code tic permno isin instrument "
    "company security fund coin series variable"
)
KNOWN = frozenset().union(*ROLES.values(), OTHER_PRICES, VOLUMES, DATES)
NON_ASCII = [word for word in f"{_CLOSE} {_PRICE} {_DATE}".split() if not word.isascii()]
_QUALIFIERS = _words(
    "prev previous open high low bid ask avg average mean log std min max cumulative cum"
)


def role(name: str) -> str | None:
    """What a column of this name holds, if the name says so."""
    word = plain(name)
    if word.startswith("adjcloseadjustedclose"):  # Yahoo's page, copied with its tool tips
        return "adjusted"
    if word.startswith("closecloseprice"):
        return "close"
    return next((key for key, words in ROLES.items() if word in words), None)


def asset_and_role(name: str) -> tuple[str, str | None]:
    """Split a name that joins the two.

    >>> asset_and_role("BRK.B.Adjusted"), asset_and_role("Adj Close_MSFT")
    (('BRK.B', 'adjusted'), ('MSFT', 'adjusted'))
    """
    cuts = [(name[: cut.start()], name[cut.end() :]) for cut in re.finditer(r"[\s._:/-]+", name)]
    for asset, field in cuts + [cut[::-1] for cut in reversed(cuts)]:
        if asset and plain(asset) not in _QUALIFIERS | {"adj"} and (found := role(field)):
            return asset.strip("(),' "), found
    return "", None
