from .blending import Blend as Blend, blend as blend
from .counting import DeathCounts as DeathCounts, count_deaths as count_deaths
from .exposure import PersonYears as PersonYears, person_years as person_years
from .fits import LawFit as LawFit, fit_law as fit_law
from .graduation import graduate as graduate
from .hazards import CohortHazards as CohortHazards, cohort_hazards as cohort_hazards
from .impairment import Impairment as Impairment, impair as impair
from .life_tables import LifeTable as LifeTable, life_table as life_table
from .small_areas import TopalsFit as TopalsFit, topals as topals
from .survival import SurvivalCurve as SurvivalCurve, nelson_aalen as nelson_aalen
from .time_trends import LeeCarterFit as LeeCarterFit, lee_carter as lee_carter
