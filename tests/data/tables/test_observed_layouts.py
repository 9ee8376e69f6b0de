"""Made-up counts in the layouts of public surveillance files. Each has the keys that its user could not do without."""

import pandas as pd
import pytest

from inp_lightning.data.observed.reader import read_observed
from tests.data.tables.test_observed_periods import problem, readings

pytestmark = pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")

COUNTS = [30, 20, 50, 40]
SUNDAY, MONDAY = pd.Timestamp("2024-01-07"), pd.Timestamp("2024-01-08")


def days(count):
    return pd.Timedelta(days=count)


# The first day, the days of a value, the header, and the rows of a value `n` from day `a` to day `z` of week `w`.
LAYOUTS = {
    "CDC ILINet": (
        SUNDAY,
        7,
        "PERCENTAGE OF VISITS FOR INFLUENZA-LIKE-ILLNESS REPORTED BY SENTINEL PROVIDERS\n"
        "REGION TYPE,REGION,YEAR,WEEK,% WEIGHTED ILI,AGE 0-4,ILITOTAL,NUM. OF PROVIDERS,TOTAL PATIENTS",
        lambda n, a, z, w: f"National,X,2024,{w},1.5,X,{n},3000,90000",
        {"columns": {"ILITOTAL": "cases"}},
    ),
    "UKHSA dashboard": (
        MONDAY,
        7,
        "theme,geography_type,geography,metric,sex,age,stratum,year,month,epiweek,date,metric_value,in_reporting_delay_period",
        lambda n, a, z, w: (
            f"infectious_disease,Nation,England,casesByWeek,all,all,default,2024,1,{w},{a:%F},{n}.0,False"
        ),
        {"columns": {"metric_value": "cases"}},
    ),
    "WHO FluNet": (
        MONDAY,
        7,
        "COUNTRY_CODE,ISO_WEEKSTARTDATE,ISO_YEAR,ISO_WEEK,MMWR_WEEKSTARTDATE,MMWR_YEAR,MMWR_WEEK,SPEC_PROCESSED_NB,INF_ALL",
        lambda n, a, z, w: f"JOR,{a:%F},2024,{w},{a - days(1):%F},2024,{w},500,{n}",
        {"columns": {"INF_ALL": "cases"}, "weeks": "iso"},
    ),
    "RKI hospital admissions": (
        SUNDAY,
        7,
        "Datum,Bundesland,Bundesland_Id,Altersgruppe,7T_Hospitalisierung_Faelle,7T_Hospitalisierung_Inzidenz",
        lambda n, a, z, w: f"{z:%F},Bundesgebiet,00,00-04,3,0.53\n{z:%F},Bundesgebiet,00,00+,{n},0.38",
        {"columns": {"7T_Hospitalisierung_Faelle": "cases"}},
    ),
    "Delphi COVIDcast": (
        SUNDAY,
        1,
        "geo_value,signal,time_value,issue,lag,value,stderr,sample_size,geo_type",
        lambda n, a, z, w: (
            f"pa,incidence_num,{a:%Y%m%d},{a + days(9):%Y%m%d},9,{n},,,state\n"
            f"pa,incidence_num,{a:%Y%m%d},{a + days(1):%Y%m%d},1,{n - 5},,,state"
        ),
        {},
    ),
    "ECDC ERVISS": (
        MONDAY,
        7,
        "survtype,countryname,yearweek,indicator,age,value",
        lambda n, a, z, w: "\n".join(
            f"non-sentinel,Malta,2024-W{w:02},{name},{age},{value}"
            for name, age, value in (
                ("detections", "0-4", 2),
                ("detections", "total", n),
                ("tests", "total", 99),
            )
        ),
        {"where": {"indicator": "detections"}},
    ),
    "ECDC daily cases": (
        SUNDAY,
        1,
        "dateRep,day,month,year,cases,deaths,countriesAndTerritories,geoId,popData2020",
        lambda n, a, z, w: f"{a:%d/%m/%Y},{a.day},{a.month},2024,{n},0,Austria,AT,8901064",
        {},
    ),
    "Our World in Data": (
        SUNDAY,
        1,
        "iso_code,location,date,total_cases,new_cases,new_cases_smoothed,new_cases_per_million,population",
        lambda n, a, z, w: f"NOR,Norway,{a:%F},{1000 + 60 * a.day},{n},33.286,6.1,5434324",
        {},
    ),
    "Italy's Protezione Civile": (
        SUNDAY,
        1,
        "data,stato,codice_regione,denominazione_regione,totale_positivi,nuovi_positivi,note",
        lambda n, a, z, w: f"{a:%F}T17:00:00,ITA,03,Lombardia,900,{n},",
        {"columns": {"nuovi_positivi": "cases"}},
    ),
    "Project Tycho": (
        SUNDAY,
        7,
        "ConditionName,Admin1Name,PeriodStartDate,PeriodEndDate,PartOfCumulativeCountSeries,CountValue",
        lambda n, a, z, w: f"Measles,OHIO,{a:%F},{z:%F},0,{n}\nMeasles,OHIO,2023-12-31,{z:%F},1,{100 * w}",
        {"columns": {"CountValue": "cases"}, "where": {"PartOfCumulativeCountSeries": 0}},
    ),
    "epinowcast": (
        SUNDAY,
        1,
        "reference_date,location,age_group,confirm,report_date",
        lambda n, a, z, w: "\n".join(
            f"{a:%F},DE,00+,{n - 3 + late},{a + days(late):%F}" for late in range(4)
        ),
        {"columns": {"confirm": "cases"}, "version_column": "report_date"},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_public_layout_gives_its_counts(saved, layout):
    start, period, header, row, keys = LAYOUTS[layout]
    firsts = [start + days(period * at) for at in range(len(COUNTS))]
    rows = [row(count, firsts[at], firsts[at] + days(period - 1), at + 2) for at, count in enumerate(COUNTS)]
    observed = read_observed(saved("\n".join([header, *rows])), problem(), start.date(), **keys)
    assert readings(observed) == {
        (0, period * at, period * (at + 1) - 1): count for at, count in enumerate(COUNTS)
    }
    assert all(repr(name[:40]) in observed.understood for name in header.splitlines()[-1].split(","))
