"""`drtl exchange`: one site's step."""

import sys
from argparse import Namespace
from typing import Any

from drtl_jax.cli import choices, outputs
from drtl_jax.cli.inputs import Inputs
from drtl_jax.engine.features import refused_between_sites
from drtl_jax.errors import DataError, Finding, Kind, warn
from drtl_jax.results.display import describe, text
from drtl_jax.results.inference import intervals
from drtl_jax.sites.disclosure import Rule
from drtl_jax.sites.message import Message
from drtl_jax.sites.result import SiteFit
from drtl_jax.sites.steps import take_step

_FACTS = ["formula", "method", "missing_covariates", "n_source", "n_target", "effective_sample_size", "df"]


def exchange(arguments: Namespace, findings: list[Finding]) -> None:
    if arguments.bootstrap is not None:
        raise refused_between_sites(
            "--bootstrap",
            "each refit would need its own messages. Leave it out, and the result has the sandwich's errors",
        )
    if arguments.send is None and (arguments.role == "source" or arguments.received is None):
        raise DataError("This step makes a message for the other site. Say where to write it, with --send FILE.")
    intervals.check_alpha(arguments.alpha)
    outputs.check_destinations(arguments, [arguments.data, arguments.received])
    inputs = Inputs(arguments)
    options = choices.model_options(arguments)
    options |= {"missing_covariates": arguments.missing, "survey": choices.surveys(arguments, [])}
    rule = Rule(arguments.min_count, arguments.cells)
    found = take_step(arguments.formula, inputs.read(arguments.data), arguments.role, arguments.received, rule, options)
    if isinstance(found, Message):
        _send(arguments, found, findings, inputs)
    else:
        _conclude(arguments, found, findings, inputs)


def _send(arguments: Namespace, message: Message, findings: list[Finding], inputs: Inputs) -> None:
    step = message["step"]
    to = message["to"]
    if arguments.send is None:
        state = "The fit needs another round" if step > 4 else "This is not the last step"
        raise DataError(f"{state}. Repeat this command with --send {step}.json, and take that to the source.")
    message.save(arguments.send)
    if arguments.report or arguments.save or arguments.output:
        warn(
            Kind.OUTPUT,
            "There is no result yet, so --report, --save and --output wrote nothing. Give them at the last step.",
        )
    then = f"--role {to} --received {arguments.send}" + (f" --send {step + 1}.json" if step < 4 or step % 2 else "")
    words = (
        f"Wrote message {step}{' of 4' if step <= 4 else ', for another round,'} to {arguments.send}. Have it checked, "
        f"and take it to the {to} site.\nThere, run this command on the {to}'s file, with {then}"
    )
    fields = {"complete": False, "step": step, "sent": arguments.send, "next": words}
    outputs.show(arguments, [words], fields, findings, inputs.checksums)


def _conclude(arguments: Namespace, fit: SiteFit, findings: list[Finding], inputs: Inputs) -> None:
    shown = arguments.odds_ratios, arguments.alpha
    table = fit.tidy(*shown)
    compared = fit.comparison(*shown)
    texts = [fit.summary(*shown)]
    if arguments.compare:
        texts.append(text.summary("IW, IMP and DR", {}, {"": describe.by_term(compared)}))
    if arguments.diagnostics:
        texts.append(fit.diagnostics())
    if arguments.report:
        fit.report(arguments.report, exponentiate=arguments.odds_ratios, alpha=arguments.alpha)
    if arguments.save:
        fit.save(arguments.save)
    fields: dict[str, Any] = {"complete": True, **{name: getattr(fit, name) for name in _FACTS}}
    fields |= {"alpha": arguments.alpha, "exponentiated": arguments.odds_ratios, "coefficients": table}
    fields |= {"comparison": compared, "diagnostics": {"balance": fit.balance, "variance": fit.variance}}
    print("The exchange is complete, and there is nothing more to send.", file=sys.stderr)
    outputs.emit(arguments, texts, compared if arguments.compare else table, fields, findings, inputs.checksums)
