"""One step of an exchange: which site is speaking, and what it has received."""

from typing import Any

import jax

from drtl_jax.data.columns import frames
from drtl_jax.errors import DataError, recorded, spelt, words_of
from drtl_jax.results.saving.json_fields import Damaged
from drtl_jax.sites import message, source, target, version_1
from drtl_jax.sites.disclosure import Rule
from drtl_jax.sites.message import Message, Role
from drtl_jax.sites.request import read_request
from drtl_jax.sites.result import SiteFit


@frames.one_thread_at_a_time
def take_step(
    formula: str, data: Any, role: Role, received: Any, rule: Rule, options: dict[str, Any]
) -> Message | SiteFit:
    with jax.enable_x64(True), recorded() as warnings:
        request = read_request(formula, role, rule, options)
        rows = frames.as_frame(data, role)
        if received is None and role == "source":
            raise DataError(f"The target sends the first message. Give the source that one, as {spelt('received')}.")
        if received is None:
            return target.opening(request, rows)
        try:
            last = message.read(received, role, request.wording)
            if last.version == 1:
                last = version_1.upgraded(last)
            found = source.answer(request, rows, last) if role == "source" else target.answer(request, rows, last)
        except Damaged as error:
            raise DataError(f"The message is damaged, cut off or not ours: {error}. Ask for it again.") from error
    return found if isinstance(found, Message) else SiteFit(found, words_of(warnings))
