"""How the names of other tools' files end. Any of them may have .gz added."""

SMPS = {
    "core": (".cor", ".core", ".mps"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc"),
}
STOCH_OPT_FORMAT = (".json",)
EXTENSIVE_FORM = (".mps", ".lp")
