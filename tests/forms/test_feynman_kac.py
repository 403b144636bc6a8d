import pytest

import sqmc_jax as sq
from sqmc_jax.forms.feynman_kac import derive
from tests.helpers import AR1


def test_a_derived_form_must_account_for_every_field():
    form = sq.bootstrap(AR1)
    others = " ".join(name for name in vars(form) if name != "log_lookahead")
    with pytest.raises(TypeError, match="what becomes of ..log_lookahead"):
        derive(form, same=others)
    assert vars(derive(form, same=others, log_lookahead=abs)) == vars(form) | {"log_lookahead": abs}
