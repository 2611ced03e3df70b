"""Labels and calendars as JSON. A label of a type that is not listed here is kept as its text."""

import datetime
import math
from collections.abc import Hashable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from msplan.runs.arrays import Packer, Unpacker


def encode_label(label: Any) -> Any:
    if type(label) in (str, int):
        return label
    match label:
        case None | bool():
            return label
        case np.datetime64():
            return encode_label(pd.Timestamp(label))
        case np.timedelta64():
            return encode_label(pd.Timedelta(label))
        case np.generic():
            return encode_label(label.item())
        case float():
            return label if math.isfinite(label) else {"float": str(label)}
        case str() | int():
            return label
        case tuple():
            return {"tuple": [encode_label(part) for part in label]}
        case datetime.datetime():
            kind = "timestamp" if isinstance(label, pd.Timestamp) else "datetime"
            zone = getattr(label.tzinfo, "key", None) or getattr(label.tzinfo, "zone", None)
            return {kind: label.isoformat(), "zone": zone}
        case datetime.date():
            return {"date": label.isoformat()}
        case datetime.time():
            return {"time": label.isoformat()}
        case pd.Timedelta():
            return {"nanoseconds": label.value}
        case datetime.timedelta():
            return {"microseconds": label // datetime.timedelta(microseconds=1)}
        case pd.Period():
            return {"period": label.ordinal, "frequency": label.freqstr}
        case pd.Interval():
            ends = [encode_label(label.left), encode_label(label.right)]
            return {"interval": ends, "closed": label.closed}
        case Decimal():
            return {"decimal": str(label)}
    return str(label)


def decode_label(content: Any) -> Hashable:
    match content:
        case None | str() | int() | float():
            return content
        case {"float": str(text)}:
            return float(text)
        case {"tuple": list(parts)}:
            return tuple(map(decode_label, parts))
        case {"timestamp": str(text), "zone": zone}:
            return _moment(text, zone)
        case {"datetime": str(text), "zone": zone}:
            return _moment(text, zone).to_pydatetime()
        case {"date": str(text)}:
            return datetime.date.fromisoformat(text)
        case {"time": str(text)}:
            return datetime.time.fromisoformat(text)
        case {"nanoseconds": int(count)}:
            return pd.Timedelta(count)
        case {"microseconds": int(count)}:
            return datetime.timedelta(microseconds=count)
        case {"period": int(ordinal), "frequency": str(frequency)}:
            return pd.Period(ordinal=ordinal, freq=frequency)
        case {"interval": [left, right], "closed": closed}:
            return pd.Interval(decode_label(left), decode_label(right), closed)
        case {"decimal": str(text)}:
            return Decimal(text)
    raise ValueError(f"{content!r:.60} is not a label")


def encode_calendar(calendar: pd.Index | None, arrays: Packer) -> Any:
    if isinstance(calendar, pd.DatetimeIndex):
        later = arrays.put(calendar.asi8 - calendar.asi8[0], np.int64)
        return {"first": encode_label(calendar[0]), "unit": calendar.unit, "later": later}
    return None if calendar is None else list(map(encode_label, calendar))


def decode_calendar(content: Any, arrays: Unpacker) -> pd.Index | None:
    if isinstance(content, dict):
        unit, later = content["unit"], arrays.take(content["later"], np.int64, (None,))
        dates = decode_label(content["first"]) + pd.to_timedelta(later, unit)
        return pd.DatetimeIndex(dates).as_unit(unit)
    return content and pd.Index(list(map(decode_label, content)), tupleize_cols=False)


def _moment(text: str, zone: str | None) -> Any:
    moment = pd.Timestamp(text)
    try:
        return moment.tz_convert(zone) if zone else moment
    except KeyError:  # This machine lacks the zone. The offset in the text gives the same instant.
        return moment
