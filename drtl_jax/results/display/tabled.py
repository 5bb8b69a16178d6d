"""The attributes by which the maketables package reads a result. It is never imported."""

import pandas as pd


class Tabled:
    """maketables takes whatever has `params`, `bse` and `pvalues` for a statsmodels result, and then skips the plug-in.

    So the facts go under statsmodels' names, and the plug-in reads them there.
    """

    @property
    def nobs(self) -> int:
        raise NotImplementedError

    @property
    def endog_names(self) -> str:
        raise NotImplementedError

    @property
    def cov_type(self) -> str:
        raise NotImplementedError

    def tidy(self, exponentiate: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        wide, narrow = (self.tidy(alpha=alpha).set_index("term") for alpha in (0.05, 0.1))
        columns = {
            "b": wide["estimate"],
            "se": wide["std_error"],
            "t": wide["estimate"] / wide["std_error"],
            "p": wide["p_value"],
            "ci95l": wide["conf_low"],
            "ci95u": wide["conf_high"],
            "ci90l": narrow["conf_low"],
            "ci90u": narrow["conf_high"],
        }
        return pd.DataFrame(columns).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self.endog_names

    @property
    def __maketables_vcov_info__(self) -> dict[str, str | None]:
        return {"vcov_type": self.cov_type, "clustervar": None}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N"]

    def __maketables_stat__(self, key: str) -> int | str | None:
        statistics: dict[str, int | str] = {"N": self.nobs, "se_type": self.cov_type}
        return statistics.get(key)
