"""Where --max-nonzeros ends a path."""

from pcdm_ooc.checkpointing.fits import Fit, Series
from pcdm_ooc.errors import InputError
from pcdm_ooc.options.declared import Options


def ends_path(series: Series, fit: Fit, options: Options) -> bool:
    """End the path and return True if the fit takes its model, so far, beyond --max-nonzeros."""
    if (most := options.max_nonzeros) is None or fit.fold is not None:
        return False
    alike = [other for other in series.fits if other.step == fit.step and other.fold is None]
    if (nonzeros := sum(each.nonzeros or 0 for each in [*alike, fit])) <= most:
        return False
    if not fit.step:
        raise InputError(
            f"the first lambda already gives {nonzeros:,} nonzeros: raise it, or --max-nonzeros"
        )
    series.end_before(fit.step)
    return True
