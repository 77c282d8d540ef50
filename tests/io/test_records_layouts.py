"""Each kind of table is read rightly, or refused with advice that works."""

import datetime
import io
import pickle
import re

import jax
import numpy as np
import pytest

import jaxrel as rel


def read(reader, text, **options):
    return getattr(rel, f"read_{reader}")(io.StringIO(text.replace("/ ", "\n")), **options)


def lists(data):
    return {key: np.asarray(values).tolist() for key, values in data.items()}


def lives(failures, censored, **more):
    return {"failures": failures, "censored": censored, **more}


def advice(reader, text, **options):
    """A refusal's message, and each option that it shows."""
    with pytest.raises(ValueError) as caught:
        read(reader, text, **options)
    shown = re.findall(r'\b[a-z_]+=(?:\{.*?\}|\[.*?\]|".*?"|True|False)', str(caught.value))
    return str(caught.value), [eval(f"dict({option})") for option in shown]


LOTS = "Lot,Failures,Trials/ "


@pytest.mark.parametrize(
    ("text", "failures", "trials"),
    [
        (LOTS + "A,0,12/ A,0,12/ A Total,0,24/ Grand Total,0,24", 0, 24),
        (LOTS + "A,0,12/ B,0,12/ ,0,24", 0, 24),
        (LOTS + "A,1,10/ B,2,20/ All,3,30", 3, 30),
        (LOTS + "A,1,10/ B,2,20/ 合計,3,30", 3, 30),
        (LOTS + "A,1,10/ B,2,20/ Kokku,3,30", 3, 30),
        (LOTS + ",3,30/ A,1,10/ B,2,20", 3, 30),
        (LOTS + "A,1,12/ B,3,14/ Average,2,13", 4, 26),
        (LOTS + "A,1,12/ B,2,12/ ,3,24/ C,0,5/ ,0,5/ D,1,7/ E,1,8/ ,2,15/ ,5,44", 5, 44),
        (",Lot,Failures,Trials/ 0,A,1,10/ 1,B,2,20/ 2,All,3,30", 3, 30),
        ("Lot,Failures,Failures (%),Trials/ A,1,1,100/ B,2,1,200/ ,3,1,300", 3, 300),
        ("result,count/ pass,98/ fail,2/ Total,100", 2, 100),
        ("Result,Remarks/ pass,/ fail,total loss/ fail,Total", 2, 3),
        (LOTS + "A,0,12/ Cumulative,0,12/ B,1,12/ Cumulative,1,24", 1, 24),
        # Sums by chance.
        (LOTS + "A,0,10/ B,0,10/ C,0,20", 0, 40),
        (LOTS + "A,0,10/ B,0,10/ D,0,20", 0, 40),
        (LOTS + "P1,0,10/ P2,0,10/ V1,0,20", 0, 40),
        (LOTS + "Jan 2024,0,10/ Feb 2024,0,10/ Mar 2024,0,20", 0, 40),
        (LOTS + "I,0,10/ II,0,10/ III,0,20", 0, 40),
        (LOTS + "X,0,10/ Y,0,10/ Z,0,20", 0, 40),
        (LOTS + "L101,0,10/ L107,0,10/ L112,0,20", 0, 40),
        (LOTS + "A,1,10/ B,0,10/ C,0,10/ D,1,30", 2, 60),
        (LOTS + "north,0,10/ south,0,30/ west,0,20", 0, 60),
        ("Operator,Failures,Trials/ Ann,0,10/ Bob,0,10/ Max,0,20/ Eve,1,7", 1, 47),
        ("failures,trials/ 0,10/ 0,10", 0, 20),
        ("failed/ 1/ 0/ 1", 2, 3),
    ],
)
def test_totals_are_not_data(text, failures, trials):
    assert read("counts", text) == {"failures": failures, "trials": trials}


@pytest.mark.parametrize("label", ["", "all", "Summe"])
def test_totals_of_names_whose_rows_are_mixed(label):
    text = f"Part,Lot,Failures,Trials/ p,A,1,10/ v,A,0,3/ p,B,1,20/ v,B,0,4/ p,{label},2,30"
    assert read("counts", text, name="p") == {"failures": 2, "trials": 30}


@pytest.mark.parametrize(
    ("text", "line", "without", "with_"),
    [
        (LOTS + "A,1,5/ B,2,9/ Kokku,3,14/ C,1,7/ D,0,8/ Kokku,1,15/ Kokku,4,29", 4, 29, 87),
        ("failures,trials/ 0,12/ 0,12/ / 0,24/ 1,5", 5, 29, 53),
        ("failures,trials/ 0,10/ 0,10/ 0,20", 4, 20, 40),
        (LOTS + "north,1,12/ south,2,12/ west,3,24", 4, 24, 48),
        (LOTS + "A,0,12/ B,0,12/ T,0,24", 4, 24, 48),
        (LOTS + "Lot T,3,30/ Lot A,1,10/ Lot B,2,20", 2, 30, 60),
        (LOTS + "Q1,1,10/ Q2,2,20/ H1,3,30/ Q3,0,10/ Q4,1,15/ H2,1,25", 4, 55, 110),
        (LOTS + "Jan,0,10/ Feb,0,20/ Mar,0,15/ Q1,0,45/ Apr,0,10", 5, 55, 100),
        (LOTS + "north,1,12/ south,3,18/ east,2,30/ ,2,20", 5, 60, 80),
        (LOTS + "north,1,121/ south,3,253/ east,5,86/ Keskmine,3,153", 5, 460, 613),
        (LOTS + "Ann,0,10/ Bob,0,10/ Max,0,20", 4, 20, 40),
        (LOTS + "2019,1,12/ 2020,2,12/ 2019-2020,3,24", 4, 24, 48),
        (LOTS + "A,1,12/ B,2,12/ Total,3,25", 4, 24, 49),
        (LOTS + "A,1,12/ B,2,12/ ,3,25", 4, 24, 49),
        (LOTS + "Pump,3,30/ A,1,10/ B,2,20/ Valve,1,9/ A,1,4/ B,0,5", 2, 39, 78),
    ],
)
def test_a_row_in_doubt_is_named_and_can_be_settled(text, line, without, with_):
    message, (skip, keep) = advice("counts", text)
    assert f"line {line}:" in message
    assert read("counts", text, **skip)["trials"] == without
    assert read("counts", text, **keep)["trials"] == with_


@pytest.mark.parametrize(
    "foot",
    ["Mean,10.1/ Std dev,0.2", "Keskmine,10.1/ Hälve,0.2", "Min,9.9/ Max,10.3/ n,3", "Cpk,1.5"],
)
def test_statistics_are_not_measurements(foot):
    data = read("measurements", "Sample,Value/ 1,10.1/ 2,10.3/ 3,9.9/ " + foot)
    assert lists(data) == {"values": [10.1, 10.3, 9.9]}


@pytest.mark.parametrize(
    "text",
    [
        "Value/ 101.2/ 147.7/ 98.1/ 133.3/ 120.1",
        "By,Value/ Ann,101.2/ Bob,147.7/ Cy,98.1/ Di,133.3/ Keskmine,120.1",
        "Sample,Value/ A,101.2/ B,147.7/ C,98.1/ D,133.3/ M,120.1",
        "Sample,Value/ A,101.2/ B,147.7/ C,98.1/ D,133.3/ T,480.3",
        "Sample,Value/ 1,101.2/ 2,147.7/ 3,98.1/ 4,133.3/ Soll,125/ OTG,160/ UTG,90",
    ],
)
def test_figures_in_doubt_below_measurements(text):
    skip, _ = advice("measurements", text)[1]
    assert lists(read("measurements", text, **skip)) == {"values": [101.2, 147.7, 98.1, 133.3]}


@pytest.mark.parametrize("values", [[10.1, 10.3, 9.9, 10.1], [100, 900, 500, 500]])
def test_coarse_values_often_end_on_their_mean(values):
    rows = map("{},{}".format, ["Ann", "Bob", "Cy", "Di"], values)
    assert lists(read("measurements", "/ ".join(["By,Value", *rows]))) == {"values": values}


@pytest.mark.parametrize("word", ["läuft noch", "en marche", "работает", "稼働中", "töötab"])
def test_survivors_in_other_languages(word):
    text = f"Hours,Failure mode/ 100,leak/ 250,{word}/ 80,wear" + "/ 250,töötab" * (
        word == "töötab"
    )
    assert f"{word!r} may or may not be a failure" in advice("lifetimes", text)[0]
    data = read("lifetimes", text, codes={word: "running"})
    assert data["failures"].tolist() == [100, 80] and set(data["censored"]) == {250}
    assert "taken as failures: leak, wear" in str(data.account)
    assert "'Remarks' may be one" in advice("lifetimes", text.replace("Failure mode", "Remarks"))[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Hours,Notes/ 9,broke while running/ 20,/ 5,crack", lives([9, 20, 5], [])),
        ("Unit,Hours/ 1,100/ 2,200/ 3,50/ Total,351", lives([100, 200, 50], [])),
        ("Hours,Status,Comment/ 9,F,ok/ 20,S,ok", lives([9], [20])),
        ("Time,Status,No. of units/ 20,F,1/ 30,S,2", lives([20], [30, 30])),
        ("time,status,n/ 20,F,2/ 30,S,1/ Total,,3", lives([20, 20], [30])),
        ("No.,time,status/ 1,20,F/ 2,30,S/ 3,5,F", lives([20, 5], [30])),
        ("Operator,time,event/ Li,9,1/ Al,2,0/ Max,4,1/ Max,3,0", lives([9, 4], [2, 3])),
        ("Time,Unit/ 1,min/ 2,min", lives([1, 2], [])),
        ("Part,Time,Status/ ,h,/ pump,750,F/ pump,1200,S", lives([750], [1200])),
        ("Serial,Hours,Failure mode/ 11,20,seal leak/ 12,41,/ 13,5,none", lives([20], [41, 5])),
        ("Serial,Hours,Status,Load (kN),Notes/ 7,20,F,3,ok/ 9,30,S,4,", lives([20], [30])),
        ("time,censoring/ 2,left/ 3,none/ 6,right", lives([3], [6], intervals=[[0, 2]])),
        ("time/ <2/ 3/ >6", lives([3], [6], intervals=[[0, 2]])),
        ("time,event,entry/ 34,1,30/ 45,0,40/ 12,1,0", lives([34, 12], [45], entries=[30, 40])),
        ("time,event,entry/ 9,left,4", lives([], [], intervals=[[4, 9]], entries=[4])),
        ("from,to,count/ 0,1,1/ 1,2,2/ 2,,1", lives([], [2], intervals=[[0, 1], [1, 2], [1, 2]])),
        (
            "lower,upper,event/ 1,1,Left/ 1,2,Interval/ 3,3,Right",
            lives([], [3], intervals=[[0, 1], [1, 2]]),
        ),
        ("Installed,Failed,Cause,Week/ 2020-01-01,2020-01-09,,2", lives([8], [])),
        # Life tables.
        ("hours,number failed,number censored/ 1,1,0/ 2,,2/ 3,2,1", lives([1, 3, 3], [2, 2, 3])),
        ("hours,failed,censored/ 1,1,0/ 2,1,2/ ,2,2", lives([1, 2], [2, 2])),
        ("hours,at risk,failed/ 1,5,1/ 2,3,1", lives([1, 2], [1, 2, 2])),
        (
            "Interval,failed,withdrawn/ 0-5,1,0/ 5-9,1,2",
            lives([], [9, 9], intervals=[[0, 5], [5, 9]]),
        ),
        # Weibull++.
        ("State F or S,Time to F or S (Hr),Subset ID/ F,100,/ S,200,", lives([100], [200])),
        (
            "Number in State,Last Inspected,State F or S,State End Time/ 1,0,F,1/ "
            "1,1,F,2/ 2,3,F,3/ 1,3,S,4",
            lives([3, 3], [4], intervals=[[0, 1], [1, 2]]),
        ),
        # Minitab.
        ("Months,Censor/ 50,F/ 70,C", lives([50], [70])),
        (
            "Start,End,Frequency/ *,1,1/ 1,2,1/ 3,3,2/ 5,*,1",
            lives([3, 3], [5], intervals=[[0, 1], [1, 2]]),
        ),
        # lifelines, where 1 is a failure.
        ("T,E,group/ 6,1,a/ 13,0,b", lives([6], [13])),
        ("id,start,stop,event/ 1,0,5,0/ 1,5,9,1", lives([9], [5], entries=[5])),
        ("lower_bound_days,upper_bound_days/ 1,2/ 3,inf", lives([], [3], intervals=[[1, 2]])),
        # SurPyval and reliability, where 0 is.
        ("x,c,n/ 1,0,2/ 2,1,1/ 3,-1,1", lives([1, 1], [2], intervals=[[0, 3]])),
        ("x,c,tl,tr/ 1,0,-inf,inf/ 2,1,0.5,inf", lives([1], [2], entries=[0.5])),
        ("xl,xr,c/ 1,1,0/ 2,3,2/ 4,inf,1", lives([1], [4], intervals=[[2, 3]])),
        ("event time,censor code,number of events/ 10,0,1/ 20,1,2", lives([10], [20, 20])),
        ("failures,right censored/ 10,30/ 20,40/ ,55", lives([10, 20], [30, 40, 55])),
        (
            "failures,number of failures,right censored,number of right censored/ 1,2,3,1/ ,,5,2",
            lives([1, 1], [3, 5, 5]),
        ),
    ],
)
def test_layouts_of_lifetimes(text, expected):
    assert lists(read("lifetimes", text)) == expected


@pytest.mark.parametrize(
    ("reader", "text", "cause", "readings"),
    [
        (
            "lifetimes",
            "time,status,Pumps/ 10,F,2/ 20,S,1",
            "'Pumps' is not used",
            [lives([10, 10], [20]), lives([10], [20], entries=[2, 1]), lives([10], [20])],
        ),
        (
            "lifetimes",
            "Time,Unit,Status/ 100,h,F/ 3,years,F",
            "line 3: the times are in hours and years",
            [lives([100, 3 * 8766], [])],
        ),
        (
            "lifetimes",
            "start,end,status/ 1,4,F/ 2,6,F",
            "could bound each failure",
            [lives([], [], intervals=[[1, 4], [2, 6]]), lives([4, 6], [], entries=[1, 2])],
        ),
        (
            "lifetimes",
            "hours,failed,surviving/ 5,1,2/ 7,1,1",
            "or those still on test",
            [lives([5, 7], [5, 5, 7]), lives([5, 7], [7])],
        ),
        (
            "lifetimes",
            "Installed,Failed/ 01/02/2021,01/03/2021",
            "which is the day",
            [lives([28], []), lives([1], [])],
        ),
        (
            "lifetimes",
            "pump,failures,hours/ 1,2,900/ 2,1,150",
            "over exposure time. Read them with read_exposure",
            [lives([900, 900, 150], [])],
        ),
        (
            "counts",
            "Lot,Failures (%),Trials/ A,2,200/ B,1,400",
            "does not hold plain counts",
            [{"failures": 8, "trials": 600}],
        ),
        (
            "counts",
            "Result,Stück/ pass,5/ fail,1",
            "could hold a count",
            [{"failures": 1, "trials": 6}, {"failures": 1, "trials": 2}],
        ),
        (
            "measurements",
            "Value,n/ 1.5,2/ 2.5,1",
            "could hold a count",
            [{"values": [1.5, 1.5, 2.5]}, {"values": [1.5, 2.5]}],
        ),
    ],
)
def test_each_option_in_a_refusal_settles_it(reader, text, cause, readings):
    message, options = advice(reader, text)
    assert cause in message
    assert [lists(read(reader, text, **option)) for option in options] == readings


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        ("lifetimes", "time,c/ 2,-1/ 3,0/ 6,1", r'what the codes mean, with codes=\{"-1": '),
        ("lifetimes", "time,Censor/ 2,1/ 3,0", "could mean failed or running"),
        ("lifetimes", "time,Removal code/ 2,1/ 3,0/ 4,1", "'Removal code' may be one"),
        ("lifetimes", "time,Remarks/ 2,/ 3,still running/ 4,leak", "'Remarks' may be one"),
        ("lifetimes", "time,Failure mode/ 2,seal/ 3,preventive", "may or may not be a failure"),
        ("lifetimes", "time,status,Hours at start/ 5,F,1/ 6,S,2", "a second time"),
        ("lifetimes", "time,status,Kind/ 5,F,left/ 6,F,none", "could be a status too"),
        ("lifetimes", "time,status,entry/ 5,F,1/ 6,S,7", "line 3: the entry age is later"),
        ("lifetimes", "N,time/ 1,20/ 2,30/ 3,5", "could count items, or number the rows"),
        ("lifetimes", "from,to/ inf,2", "'inf' is not a number"),
        ("lifetimes", "Tag,Installed,Failed/ " + "P,1 May 2020,2 May 2021/ " * 2, "listed again"),
        ("lifetimes", "start,stop,event,age/ 0,5,1,60/ 0,9,0,45", "'age' is not used"),
        ("lifetimes", "time,status,Items in group/ 5,F,1/ 6,S,20", "could hold a count"),
        ("lifetimes", "time,Flag/ 5,*/ 6,/ 7,*", "'Flag' may be one"),
        ("lifetimes", "Stk,time,status/ 1,5,F/ 2,6,F/ 3,9,S", "could hold a count"),
        ("lifetimes", "time,status,Notes/ 5,F,/ 6,S,20 units", "how many items a row stands for"),
        ("lifetimes", "time,status,Notes/ 50,F,hours/ 6,S,years", "different units"),
        ("lifetimes", "time,status,UoM/ 50,F,tundi/ 6,S,aastat", "are in tundi and aastat"),
        ("lifetimes", "time,status,Zensur/ 5,F,links/ 6,F,keine", "could be a status too"),
        ("lifetimes", "from,to,failed,censored/ 0,5,1,0/ 5,9,2,3/ 0,9,3,3", "line 4: .* may sum"),
        ("lifetimes", "Installed,Failed/ 2021-03-01,9999-12-31", "seems to stand for no date"),
        ("lifetimes", "Installed,Failed,Notes/ 2021-03-01,,scrapped in May", "has left service"),
        ("lifetimes", "from,to/ 5,2", "line 2: the interval ends before it starts"),
        ("lifetimes", "lower,upper,event/ 1,2,0", "said to be running, but has the two times"),
        ("lifetimes", "x,c,tr/ 1,0,9", "right truncation"),
        ("lifetimes", "Time,Unit/ 1,h/ 3,cycles", "cannot be turned into the other"),
        ("lifetimes", "hours,at risk,failed/ 1,5,2/ 2,4,1", "line 2: the counts do not agree"),
        ("lifetimes", "Installed,Failed/ 2021-03-01,2021-02-01", "ends before it was installed"),
        ("lifetimes", "Installed,Failed/ 2021-02-30,2021-04-01", "'2021-02-30' is not a date"),
        ("lifetimes", "Installed,Failed/ 13/01/2021,02/13/2021", "not a date with the day first"),
        ("lifetimes", "Installed,Removed/ 2021-03-01,2021-04-01", "nothing says which items"),
        ("counts", "pump,failures,hours/ 1,2,900", "over exposure time"),
        ("counts", "Week,Failures (cumulative),Trials/ 1,1,10", "does not hold plain counts"),
        ("counts", "Failures,Trials,Status/ 1,10,valid/ 5,10,void", "rows that do not count"),
        ("measurements", "pump,failures,hours/ 1,2,900", "over exposure time"),
        ("measurements", "Value,Unit/ 1.5,V/ 1600,mV", "line 3: .* in 'V' and 'mV'"),
        ("measurements", "Value/ 10.1/ 10.3/ 9.9/ 10.1/ 0.2", "line 5: .* may sum or summarise"),
        ("exposure", "failures,hours,Units/ 1,50,3/ 0,70,8", "'Units' is not used"),
        ("exposure", "failures,hours/ 1,0", "no exposure"),
    ],
)
def test_refusals_give_the_true_cause(reader, text, message):
    with pytest.raises(ValueError, match=message):
        read(reader, text)


def test_codes():
    data = read("lifetimes", "time,c/ 2,-1/ 3,0/ 6,1.0", codes={-1: "left", 0: "F", 1: "running"})
    assert lists(data) == lives([3], [6], intervals=[[0, 2]])
    counts = read("counts", "result/ 0/ 1/ 0", codes={0: "passed", 1: "failed"})
    assert counts == {"failures": 1, "trials": 3}
    with pytest.raises(ValueError, match="line 3: column 'status': '0' could mean"):
        read("lifetimes", "time,status/ 2,1/ 3,0", codes={1: "running"})


def test_other_modes_censor():
    text = "Hours,Status,Mode/ 100,F,seal/ 200,S,/ 50,F,Motor"
    assert lists(read("lifetimes", text, mode="motor")) == lives([50], [100, 200])
    with pytest.raises(ValueError, match="Did you mean 'seal'"):
        read("lifetimes", text, mode="seel")


def test_dates():
    text = "Tag,Install date,Failure date,Removed/ P1,2019-03-01,15 Jul 2021,/ P2,2019-03-01,,/ "
    text += "P3,20.01.2020,,2020-02-19 12:00"
    assert "line 3: the item is still running" in advice("lifetimes", text)[0]
    assert lists(read("lifetimes", text, as_of="2022-03-01")) == lives([867], [1096, 30.5])
    hours = read("lifetimes", text, as_of=datetime.date(2022, 3, 1), unit="h")
    assert lists(hours) == lives([867 * 24], [1096 * 24, 732])
    with pytest.raises(ValueError, match="line 2: the row has a date later than as_of"):
        read("lifetimes", text, as_of="2021-01-01")


def test_exposure():
    text = "pump,failures,Time (days)/ 1,5,10.5/ 2,1,2/ ,6,12.5"
    assert read("exposure", text) == {"failures": 6, "exposure": 12.5}
    assert read("exposure", text, name="2", unit="hours") == {"failures": 1, "exposure": 48}


def test_counts_stay_counts():
    data = read("lifetimes", "time,status,n/ 2,F,3/ 5,S,1000000000/ 7,F,0")
    assert lists(data) == lives([2], [5], failure_counts=[3], censored_counts=[10**9])
    model = rel.Weibull(shape=2, mean_life=9, strength=2).update(**data)
    assert (model.failure_count, model.exposure) == (3, 3 * 4 + 25 * 10**9)
    plain = read("lifetimes", "time,status,quantity/ 2,F,3/ 5,S,200000")
    assert {key: len(times) for key, times in plain.items()} == lives(3, 200_000)


def test_the_account():
    text = "Rig 4/ Part,Serial,Time,Status/ ,,h,/ a,1,7,F/ a,2,9,S/ b,3,4,F/ Total,,20,"
    data = read("lifetimes", text, name="a")
    assert str(data.account) == (
        "the open file: 2 rows used, 4 skipped (1 above the header; 1 of units; 1 summary on line "
        "7; 1 for other names); columns used: Part as name, Time, Status; ignored: Serial; "
        "1 failed, 1 running; times in hours"
    )
    assert pickle.loads(pickle.dumps(data)).account == data.account
    assert lists(jax.tree.map(lambda times: 2 * times, data)) == lives([14], [18])
