"""One invented measurement and one invented spectrum, laid out as each maker exports them."""

from datetime import datetime, timedelta
from typing import NamedTuple

START = datetime(2026, 1, 15, 23, 59)
TIME = [0, 30, 60, 90, 120, 150]
CURRENT = [0, 2.5, 2.5, -1.25, -1.25, 0]
VOLTAGE = [3.3125, 3.4125, 3.4225, 3.2525, 3.2425, 3.3025]
SURFACE = [25.5, 25.75, 26.25, 26.5, 26.75, 26.5]
STEP_TIME = [0, 30, 60, 30, 60, 30]
FREQUENCY = [1000, 215, 10.5, 1.5]
REAL = [0.0125, 0.0145, 0.0175, 0.0225]
IMAG = [0.0005, -0.0015, -0.0025, -0.0035]


class Export(NamedTuple):
    maker: str
    text: str
    expected: dict
    start: datetime | None = None
    columns: tuple = ()


def clock(seconds):
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def cycler(maker, top, row, states="RCD", start=START, end="", columns=(), **expected):
    """`row` is a format of the fields below. `states` name rest, charge and discharge."""
    lines = []
    for n, (t, i, v) in enumerate(zip(TIME, CURRENT, VOLTAGE, strict=True)):
        fields = {"n": n + 1, "t": t, "minutes": t / 60, "hours": t / 3600, "clock": clock(t)}
        fields |= {"step": STEP_TIME[n], "step_clock": clock(STEP_TIME[n]), "T": SURFACE[n]}
        fields |= {"i": i, "mA": i * 1000, "size": abs(i), "v": v, "mV": v * 1000}
        fields |= {"mAh": i * 30 / 3.6, "mode": 1 if i else 3, "unix": 1768521540 + t}
        fields |= {"state": states[(i > 0) + 2 * (i < 0)], "at": START + timedelta(seconds=t)}
        lines.append(row.format(**fields) + "\n")
    expected = expected or {"current": CURRENT, "voltage": VOLTAGE}
    return Export(maker, top + "".join(lines) + end, {"time": TIME, **expected}, start, columns)


def logger(maker, top, row, *columns, start=START):
    return cycler(maker, top, row, start=start, columns=columns, surface=SURFACE)


def spectrum(maker, top, row, end="", time=(0, 0, 0, 0)):
    lines = [
        row.format(n=n, t=t, f=f, re=re, im=im, minus=-im, mre=re * 1e3, mim=im * 1e3) + "\n"
        for n, (t, f, re, im) in enumerate(zip(time, FREQUENCY, REAL, IMAG, strict=True))
    ]
    expected = {"time": list(time), "frequency": FREQUENCY, "real": REAL, "imag": IMAG}
    return Export(maker, top + "".join(lines) + end, expected)


EC_LAB = (
    "EC-Lab ASCII FILE\nNb header lines : 9      \n\nModulo Bat\n"
    "Acquisition started on : 01/15/2026 23:59:00.000\n"
    "rec1_type           Time                Time\nI Range             10 mA               1 A\n\n"
)
NEWARE_STATES = ("Rest", "CC Chg", "CC DChg")
DIGATRON = "\n\nMeasurement ID;7\nStart Time;1/15/2026 9:00:00 AM\nNominal Voltage; 3.3\n\n\0\n"
GAMRY = (
    "EXPLAIN\nTAG\tEISPOT\nDATE\tLABEL\t1/15/2026\tDate\nNOTES\tNOTES\t1\t&Notes...\n\tcold\n"
    "CONDIT\tTWOPARAM\tF\t1.50000E+001\t0.00000E+000\tConditionin&g\tTime(s)\tE(V)\n"
    "OCVCURVE\tTABLE\t1\n\tPt\tT\tVf\tVm\n\t#\ts\tV vs. Ref.\tV\n\t0\t0.25\t3.3\t3.3\n"
)
ZPLOT_HEADER = "  Freq(Hz)    Ampl     Bias   Time(Sec)   Z'(a)    Z''(b)    GD   Err   Range"
SECONDS = (1, 3, 6, 10)

EXPORTS = {
    "ec-lab": cycler(
        "BioLogic",
        EC_LAB + "mode\tox/red\ttime/s\tcontrol/V/mA\t<Ewe/V>\t<I>/mA\tstep time/s\tP/W\t\n",
        "{mode}\t0\t{t:.9E}\t9\t{v:.7E}\t{mA:.7E}\t{step:.9E}\t0",
    ),
    "ec-lab with charge for current": cycler(
        "BioLogic",
        EC_LAB + "mode\ttime/s\tdq/mA.h\tcontrol/V/mA\tEwe/V\t\n",
        "{mode}\t{t:.9E}\t{mAh:.9E}\t0\t{v:.7E}",
    ),
    "bt-lab with stamps": cycler(
        "BioLogic",
        EC_LAB.replace("EC-", "BT-") + "Ns changes\tNs\ttime/s\tEcell/V\tI/mA\tTemperature/°C\t\n",
        "0\t1\t{at:%m/%d/%Y %H:%M:%S}.000\t{v:.7E}\t{mA:.7E}\t{T}",
    ),
    "arbin": cycler(
        "Arbin",
        "Data Point,Date Time,Test Time (s),Step Time (s),Current (A),Voltage (V),ACR (Ohm),"
        "dV/dt (V/s),Internal Resistance (Ohm),Aux_Voltage_1 (V),Aux_dT/dt_1 (C/s)\n",
        '{n},"\t{at:%m/%d/%Y %H:%M:%S}.000",{t},{step},{i},{v},,1.5E-05,,1.25,0.01',
    ),
    "arbin without units": cycler(
        "Arbin",
        "Data_Point,Test_Time,DateTime,Step_Time,Step_Index,Current,Voltage,dV/dt\n",
        "{n},{t},{unix},{step},1,{i},{v},0",
    ),
    "maccor unsigned": cycler(
        "Maccor",
        "Today's Date 01/17/2026  Date of Test:\t01/15/2026\t Filename:\tC:\\a.063\n"
        "Rec#\tCyc#\tStep\tTest (Min)\tStep (Min)\tAmp-hr\tAmps\tVolts\tState\tES\tDPT Time\n",
        "{n}\t0\t1\t{minutes}\t0\t0\t{size}\t{v}\t{state}\t0\t{at:%m/%d/%Y %H:%M:%S}",
    ),
    "maccor with a bare date at midnight": (
        minutes := cycler(
            "Maccor",
            "Rec\tCycle P\tStep\tTestTime\tStepTime\tCurrent [A]\tVoltage [V]\tMd\tDPT Time\n",
            "{n}\t0\t1\t{minutes}\t0\t{size}\t{v}\t{state}\t{at:%m/%d/%Y %I:%M:%S %p}",
        )
    )._replace(text=minutes.text.replace(" 12:00:00 AM", "")),
    "maccor with named months": cycler(
        "Maccor",
        "Today's Date ,17-Jan-26\nDate of Test:,15-Jan-26 11:58:57 PM\n"
        "Rec,Cycle C,Step,Test Time (sec),Step Time (sec),Current,Voltage,DPT Time\n",
        "{n},1,1,{t:.4f},{step},{i},{v},{at:%d-%b-%y %I:%M:%S %p}",
    ),
    "maccor with days and no stamps": cycler(
        "Maccor",
        "Rec#,Cycle P,Step,Test Time,Cycle Time,Current (A),Voltage (V),MD,ES,DPT,Cycle C\n",
        "{n},0,1,:0:{clock},:0:{clock},{size},{v},{state},0,,1",
        start=None,
    ),
    "maccor in hours with no record numbers": cycler(
        "Maccor",
        "Cyc#\tStep\tTest (Hr)\tStep (Hr)\tAmps\tVolts\tState\n",
        "0\t1\t{hours}\t0\t{size}\t{v}\t{state}",
        start=None,
    ),
    "neware": cycler(
        "Neware",
        "DataPoint,Cycle Index,Step Type,Time,Total Time,Current(mA),Voltage(V),Date,V1(V)\n",
        "{n},1,{state},{step_clock},{clock},{mA},{v},{at},0.0",
        NEWARE_STATES,
    ),
    "neware in layers": cycler(
        "Neware",
        "Cycle ID,Cap_Chg(mAh),Cap_DChg(mAh)\n,Step ID,Step Type,Step Time(H:M:S:ms)\n"
        ",,Record ID,Time(H:M:S:ms),Vol(mV),Cur(mA),Cap(mAh),Realtime\n1,41.7,20.8\n",
        ",{n},{state},0:00:30:000\n,,{n},\t{step_clock}:000,{mV},{mA},0.0,\t{at}",
        NEWARE_STATES,
    ),
    "neware with step times": cycler(
        "Neware",
        "Record Index,Status,JumpTo,Cycle,Step,Cur(mA),Voltage(V),CapaCity(mAh),"
        "Relative Time(h:min:s.ms),Absolute Time\n",
        "{n},{state},1,1,1,{mA},{v},0,{step_clock}.000,{at}",
        ("Rest", "CC_Chg", "CC_DChg"),
    ),
    "repower": cycler(
        "Repower",
        "Cycle ID,Step ID,Record ID,Step State,System Time,Relative Time(Sec),Voltage(V),"
        "Current(A),\n",
        "¤1 : {n} {state}: 0.000Ah,,,,,,,,\n1,1,{n},{state},{at},{step},{v},{i},",
        ("Still", "CC Charge", "CC Discharge"),
    ),
    "basytec": cycler(
        "Basytec",
        "~Resultfile from Basytec Battery Test System\n~Start of Test: 15.01.2026 23:59:00\n~\n"
        "~Time[h]\tDataSet\tt-Step[h]\tCommand\tU[V]\tI[A]\tAh[Ah]\tR-DC\tState\n",
        "{hours}\t{n}\t0\t{state}\t{v}\t{i}\t0\t0\t1",
        ("Pause", "Charge", "Discharge"),
    ),
    "basytec with spaces": cycler(
        "Basytec",
        "~Resultfile from Basytec Battery Test System\n~\n"
        "~Time[h] DataSet DateTime t-Step[h] Command U[V] I[A] State\n",
        "{hours} {n} {at:%d.%m.%Y %H:%M:%S} 0 {state} {v} {i} 1",
        ("Pause", "Charge", "Discharge"),
    ),
    "digatron": cycler(
        "Digatron",
        DIGATRON + "Time Stamp;Step;Status;Prog Time;Step Time;Voltage;Current;AhAccu;\n"
        ";;;;;[V];[A];[Ah];\n",
        "{at:%m/%d/%Y %I:%M:%S %p};4;{state};{clock}.000;{step_clock}.000;{v};{i};0.0;",
        ("PAU", "CHA", "DCH"),
    ),
    "digatron with units after a hash": cycler(
        "Digatron",
        "Step,Status,Timestamp,Program Duration#s,Step Duration#s,Voltage#V,Current#A,Tenv#degC\n",
        "4,{state},{at}+00:00,{t},{step},{v},{i},{T}",
        ("PAU", "CHA", "DCH"),
        current=CURRENT,
        voltage=VOLTAGE,
        ambient=SURFACE,
    ),
    "novonix": cycler(
        "Novonix",
        "[Summary]\nNovonix HPC data file\nCapacity (Ah): 5\n[End Summary]\n[Protocol]\n"
        '{"Version":"2","Steps":[{"Left":"step time","Voltage":"4.2","Current":"10"}]}\n'
        "[End Protocol]\n[Data]\n"
        "Date and Time,Cycle Number,Step Type,Run Time (h),Step Time (h),Current (A),"
        "Potential (V),dVdt (V/h),Step position\n",
        "{at:%m/%d/%Y %I:%M:%S %p},1,7,{hours},0,{i},{v},0.0,0",
    ),
    "pec": cycler(
        "PEC",
        "Request Year:,2026\nTest:,12\nStart Time:,01/15/2026 23:50:00\n#RESULTS CHECK\n"
        "ReqYear,Test,CellNr,Type,Value,Reason,\n2026,12,1,1,3312,3,\n#END RESULTS CHECK\n"
        "Test,Cell,Rack,Shelf,Position,Step,Total Time (Hours in hh:mm:ss.xxx),"
        "Load On Time (Seconds),Step Time (Seconds),Real Time,Position Start Time,Voltage (mV),"
        "Current (mA),50% DoD (mV),Open Circuit Voltage 1 (mV),Internal Resistance 1 (mOhm),"
        "Cell surface temperature (°C),\n",
        "12,1,A,001,1,0,{clock}.000,0,{step},{at:%m/%d/%Y %H:%M:%S},01/15/2026 23:59:00,{mV},{mA},"
        ",,,{T},",
        current=CURRENT,
        voltage=VOLTAGE,
        surface=SURFACE,
    ),
    "gamry cycling": cycler(
        "Gamry",
        GAMRY + "CURVE\tTABLE\t6\n\tPt\tT\tVf\tIm\tVu\tOver\n\t#\ts\tV vs. Ref.\tA\tV\tbits\n",
        "\t{n}\t{t}\t{v:.5E}\t{i:.5E}\t0.0\t...........",
        start=None,
    ),
    "gamry": spectrum(
        "Gamry",
        GAMRY + "ZCURVE\tTABLE\n\tPt\tTime\tFreq\tZreal\tZimag\tZsig\tZmod\tZphz\n"
        "\t#\ts\tHz\tohm\tohm\tV\tohm\t°\n",
        "\t{n}\t{t}\t{f}\t{re}\t{im}\t1\t0\t0",
        "EXPERIMENTABORTED\tTOGGLE\tT\tExperiment Aborted\nFRACURVE\tTABLE\t1\n\tPt\tT\n\t0\t0\n",
        SECONDS,
    ),
    "zplot": spectrum(
        "ZPlot",
        "ZPLOT2 ASCII\n  Measured Data, Software: 3.5\n  Data Points:   4\n"
        "  Freq(Hz)\tAmpl\tBias\tTime(Sec)\tZ'(a)\tZ''(b)\tGD\tErr\tRange\nEnd Comments\n",
        "{f:E}\t1.0E-02\t0.0E+00\t{t:E}\t{re:E}\t{im:E}\t0.0E+00\t0\t3",
        time=SECONDS,
    ),
    "zplot with commas": spectrum(
        "ZPlot",
        '"ZPlotW Data File: Version 3.2c"\nDate: 01-15-2026    Time: 16:00:00\n"Frequency"\n'
        f'0,3,0,1,1000,1.5\n4\n"{ZPLOT_HEADER}"\n',
        "{f:E}, 1.0E-02, 0.0E+00, {t:E}, {re:E}, {im:E}, 0.0E+00, 0, 5",
        time=SECONDS,
    ),
    "autolab for zview": spectrum(
        "Autolab",
        f'"Z60W Data File: Version 1.1"\n""\n""\n0,2,0,1,1.5,1000\n4\n"{ZPLOT_HEADER}"\n'.replace(
            "Freq(", "Freq ("
        ),
        "{f},0,0,0,{re},{im},0,0,0",
    ),
    "autolab": spectrum(
        "Autolab",
        "Index;Frequency (Hz);Z' (Ω);-Z'' (Ω);Z (Ω);-Phase (°);Time (s)\n",
        "{n};{f};{re};{minus};0.1;5.5;{t}",
        time=SECONDS,
    ),
    "autolab in a western code page": spectrum(
        "Autolab", "Index;Frequency (Hz);Z' (?);-Z'' (O)\n", "{n};{f};{re};{minus}"
    ),
    "autolab fra": spectrum(
        "Autolab",
        "Procedure : cold\n f/Hz \t Z'/Ohm \t -Z''/Ohm \t time/s \t Edc/V \t Idc/A \t\n 4 \n",
        " {f}\t {re}\t {minus}\t {t}\t 3.3\t 0\t",
        time=SECONDS,
    ),
    "autolab cycling": cycler(
        "Autolab",
        "Corrected time (s);WE(1).Potential (V);WE(1).Current (A)\n",
        "{t};{v};{i}",
        start=None,
    ),
    "ch instruments": spectrum(
        "CH Instruments",
        "Jan. 15, 2026   16:00:00\nA.C. Impedance\nInstrument Model:  CHI660E\n\n"
        "Init E (V) = 3.3\nHigh Frequency (Hz) = 1000\nQuiet Time (sec) = 2\n\n"
        "Freq/Hz, Z'/ohm, Z\"/ohm, Z/ohm, Phase/deg\n\n",
        "{f:.3e}, {re:.3e}, {im:.3e}, 1.0e-1, -5.5",
    ),
    "versastudio": spectrum(
        "Princeton",
        "<Application>\nName=VersaStudio\n</Application>\n\n<Action0>\nLimits2,Value=0\n"
        "Potential (V),Value=0\n</Action0>\n\n<Segment1>\nType=2\n"
        "Definition=Segment #, Point #, E(V), I(A), Elapsed Time(s), Current Range, Status, "
        "E Applied(V), Frequency(Hz), E Real, E Imag, I Real, Z Real, Z Imag, E2(V), Z2 Real, 0\n",
        "0,{n},3.3,0,{t},5,53,0,{f},0.1,0.1,0.1,{re},{im},0,0",
        "</Segment1>\n\n<Graph1>\nType=Unknown\n</Graph1>\n",
        SECONDS,
    ),
    "parstat": spectrum(
        "Princeton",
        "Potential (V)\tCurrent (A)\tElapsed Time (s)\tFrequency (Hz)\tZre (ohms)\tZim (ohms)\t\n"
        "3.3\t0\t0.5\t0\t0\t0\t\n",
        "3.3\t0\t{t}\t{f}\t{re}\t{im}\t",
        time=SECONDS,
    ),
    "powersuite": spectrum("Princeton", "Frequency\t Zre\t Zimg\n", "{f}\t {re}\t {im}"),
    "digatron spectrum": spectrum(
        "Digatron",
        DIGATRON + "Step;Status;Prog Time;SetFreq;Status;Zreal1;Zimg1;ActFreq;Betrag;Phase;\n"
        ";;;[EIS];[EIS];[EIS];[EIS];[EIS];[EIS];[EIS];\n",
        "4;EIS;00:00:{t:02}.000;6000.0;16.0;{mre};{mim};{f};34.5;10.5;",
        time=SECONDS,
    ),
    "picolog": logger(
        "PicoLog",
        '"","Channel 1 Last (C)","Channel 1 Ave. (C)"\n',
        '"{clock}","20.0","{T}"',
        "surface=Channel 1 Ave. (C)",
        start=None,
    ),
    "picolog with named channels": logger(
        "PicoLog",
        '"","Surface Last (C)","Surface Ave. (C)","Surface Min. (C)","Surface Max. (C)"\n',
        '"{at:%Y-%m-%dT%H:%M:%S}+00:00","20.0","{T}","19.5","30.5"',
    ),
    "picolog with a voltage last": logger(
        "PicoLog", '"","Surface Ave. (C)","Shunt Ave. (mV)"\n', '"{clock}","{T}","1.5"', start=None
    ),
    "picolog 5": logger(
        "", "Time\tChannel 1\nSeconds\t°C\n\n", "{t}\t{T}", "surface=Channel 1", start=None
    ),
    "benchlink": logger(
        "BenchLink",
        "Name:,Data 1\nAcquisition Date:,1/15/2026 11:59:00 PM\nTotal Channels:,2\n"
        "Channel,Name,Function,Range,Resolution\n101,Surface,Temp (Type K),None,C\n"
        "Scan  Control:,Start Action:,Immediately,Stop Action:,User Terminated\n"
        "Scan,Time,101 <Surface> (C),Alarm 101,102 (VDC),Alarm 102\n",
        "{n},{at:%m/%d/%Y %H:%M:%S}:000,{T},0,1.5,0",
    ),
    "benchlink with a time for each channel": logger(
        "BenchLink",
        "Scan,101 (Time stamp),101 (C),102 (Time stamp),102 (C)\n",
        "{n},00:{clock}:000,{T},00:{clock}:040,20.5",
        "surface=101 (C)",
        start=None,
    ),
    "benchlink with volts and amperes": cycler(
        "BenchLink",
        "Scan,Time,102 <Voltage> (VDC),Alarm 102,121 <Current> (ADC),Alarm 121\n",
        "{n},{at:%m/%d/%Y %H:%M:%S}:000,{v},0,{i},0",
    ),
    "benchvue": logger(
        "BenchLink",
        "Address,USB0::1\nModel,DAQ970A\nScan Sweep Time (Sec),Scan Number,101 (°C)- can\n",
        "{at}.000,{n},{T}",
        "surface=101 (°C)- can",
    ),
}
