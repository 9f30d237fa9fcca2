NAME        case
ROWS
 N  Obj     
 E  energy[1]
 E  energy[2]
COLUMNS
    cheap.power[1]  Obj       10
    cheap.power[1]  energy[1]  1
    cheap.power[2]  Obj       10
    cheap.power[2]  energy[2]  1
    dear.power[1]  Obj       45
    dear.power[1]  energy[1]  1
    dear.power[2]  Obj       45
    dear.power[2]  energy[2]  1
RHS
    RHS_V     energy[1]  60
    RHS_V     energy[2]  90
BOUNDS
 UP BOUND     cheap.power[1]  70
 UP BOUND     cheap.power[2]  70
 UP BOUND     dear.power[1]  100
 UP BOUND     dear.power[2]  100
ENDATA
