"""A host holds some nodes of one job. It takes messages and returns messages.

However a message came, it meets the same tests in the same order: that the table lists it, that
the host is in its phase, that its fields are sound, and that the site's policy allows it. At a
site in a group, its reply is then masked.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from dfal_workers.errors import MessageError
from dfal_workers.masking.errors import GroupError
from dfal_workers.protocol import codec
from dfal_workers.protocol.base import Merge
from dfal_workers.protocol.declared import form_of
from dfal_workers.protocol.orders import Bundle, Packets, Rounds
from dfal_workers.replies import Reply
from dfal_workers.site.group import require_masks
from dfal_workers.site.operations import OPERATIONS, ORDERS, Rule
from dfal_workers.site.phases import HostState, Running
from dfal_workers.site.policy.rules import policy_in_force, refusal
from dfal_workers.wire import Surroundings


class Host:
    def __init__(self, surroundings: Surroundings) -> None:
        self.state = HostState(surroundings)

    def handle(self, message: object, *inputs: object) -> Any:
        """`inputs` come from other hosts: replies to merge, or else neighbours' bundles."""
        with self.state.lock:
            try:
                with self._ruled_by_group():
                    return self._dispatch(message, inputs)
            except MessageError as error:
                raise self._screened(error.inside(type(message).__name__)) from None
            except Exception as error:
                if self.state.guard is None:
                    raise
                raise self._screened(error) from None

    def handle_encoded(self, request: bytes) -> bytes:
        """The same through the codec. An error is an answer too."""
        try:
            message, inputs = codec.decode_request(request)
        except MessageError as error:
            return codec.encode_answer(self._screened(error))
        try:
            return codec.encode_answer(self.handle(message, *inputs))
        except Exception as error:
            return codec.encode_answer(error)

    def close(self) -> None:
        with self.state.lock:
            self.state.reset()

    def _dispatch(self, message: Any, inputs: Sequence[Any]) -> Any:
        state = self.state
        row = OPERATIONS.get(type(message))
        if row is None:
            raise MessageError("is no operation that a site answers")
        if row.phase is not None:
            state.at(row.phase)
            require_masks(state, message)
        form_of(type(message)).check(message, state.held)
        if (membership := state.membership) is not None and row.phase is not None:
            message = membership.hear(message, state.held)
        message = self._permitted(message, row.rule)
        if isinstance(message, Merge):
            return row.handler(inputs)
        if isinstance(message, Rounds):
            message = self._with_permitted_orders(message)
        self._receive(inputs if membership is None else membership.open(inputs))
        answer = row.handler(state, message)
        if state.guard is not None and isinstance(answer, Reply):
            answer = state.guard.release(answer)
            if membership is not None and row.phase is not None:
                return membership.mask(answer)
        return answer

    @contextmanager
    def _ruled_by_group(self) -> Iterator[None]:
        try:
            yield
        except GroupError as error:
            assert self.state.guard is not None
            self.state.guard.refuse("group", str(error))

    def _with_permitted_orders(self, rounds: Rounds) -> Rounds:
        method = self.state.at(Running).method
        ruled = self.state.guard is not None
        for kind in set(map(type, rounds.orders)):
            row = ORDERS.get(kind)
            if row is None or not isinstance(method, row.methods):
                raise MessageError(f"the method cannot follow {kind.__name__}", ".orders")
            ruled = ruled or row.rule is None
        if not ruled:
            return rounds
        orders = [self._permitted(order, ORDERS[type(order)].rule) for order in rounds.orders]
        return replace(rounds, orders=orders)

    def _permitted(self, message: Any, rule: Rule | None) -> Any:
        """The message as the policy lets it run."""
        guard = self.state.guard
        if rule is not None:
            return message if guard is None else rule(guard, message, self.state.held)
        reason = f"it has no rule for {type(message).__name__}"
        if guard is not None:
            guard.refuse("operation", reason)
        root = self.state.surroundings.data_root
        if root is not None and policy_in_force(root) is not None:  # No source has been named yet.
            raise refusal("operation", reason)
        return message

    def _receive(self, bundles: Sequence[Any]) -> None:
        """All of them, or none."""
        for place, bundle in enumerate(bundles):
            if bundle is None:
                continue
            try:
                self.state.at(Running)
                form_of(Packets if isinstance(bundle, Packets) else Bundle).check(bundle, None)
                bundle.check_fit(self.state.held)
            except MessageError as error:
                raise error.inside(f".inputs[{place}]") from None
        for bundle in filter(None, bundles):
            self.state.at(Running).method.receive(bundle)

    def _screened(self, error: Exception) -> Exception:
        guard = self.state.guard
        return error if guard is None else guard.screen(error)
