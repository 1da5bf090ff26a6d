"""``suggest_model``: a model that suits a table, without sampling."""

from typing import Any

from ..families.options import is_users_own
from ..model.mixture import SIPMixture, as_mixture
from ..model.settings import options_of
from ..tables.table import limits_of_reader
from .phrasing import explained
from .rules import advise


def suggest_model(y: Any, model: SIPMixture | None = None, *, quiet: bool = False) -> SIPMixture:
    """A ``SIPMixture`` that suits these columns. It prints each choice with its reason.

    It chooses the columns' types, resolutions, limits and transforms, the clusters' shape, their covariance
    and the handling of missing values, in a second or two. It sees only the values: that a code stands for a
    category, or that a scale has an end, you may know better.

    :param y: the table, as for ``fit``. Columns of text become categorical.
    :param model: its settings stand, and the suggestion adds to them.
    :param quiet: print nothing.

    >>> y, _ = sip.data.penguins()
    >>> model = sip.suggest_model(y.assign(island=np.resize(["Biscoe", "Dream"], len(y))), quiet=True)
    >>> model.column_types
    {'island': 'categorical'}
    """
    model = as_mixture(model)
    if is_users_own(model.family):
        raise ValueError("suggest_model chooses among the built-in families. Leave your Family out.")
    if model.limits is None and (limits := limits_of_reader(y)):
        model = model.replace(limits=limits)
    advice = advise(y, options_of(model))
    if not quiet:
        print(explained(advice.changes))
    return model.replace(**advice.keywords)
