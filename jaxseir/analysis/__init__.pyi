from .branches import bifurcation as bifurcation
from .lyapunov import check_lyapunov as check_lyapunov
from .maps import parameter_map as parameter_map
from .overview import analyze as analyze
from .reproduction import r0 as r0
