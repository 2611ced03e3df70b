"""Install msplan, then train, simulate and report on the bundled hydrothermal case."""

import environment

environment.prepare()
for command in ("train hydrothermal --set months=6 --gap 1%", "simulate", "report"):
    print(f"\n$ msplan {command}", flush=True)
    environment.run("-m", "msplan", *command.split())
