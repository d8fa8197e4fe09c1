package Machines "A shaft turns a DC generator, which feeds a load through its winding"
  connector Pin
    Real v "Potential";
    flow Real i "Current into the component";
  end Pin;

  connector Flange
    Real phi "Angle";
    flow Real tau "Torque on the component";
  end Flange;

  partial model TwoPin
    Pin p, n;
    Real v, i;
  equation
    v = p.v - n.v;
    i = p.i;
    0 = p.i + n.i;
  end TwoPin;

  model Resistor
    extends TwoPin;
    parameter Real R(min = 0) = 1;
  equation
    v = R * i;
  end Resistor;

  model Inductor
    extends TwoPin;
    parameter Real L(min = 0) = 1;
  equation
    L * der(i) = v;
  end Inductor;

  model Ground
    Pin p;
  equation
    p.v = 0;
  end Ground;

  model Inertia
    parameter Real J = 1;
    Flange flange;
    Real w;
  equation
    w = der(flange.phi);
    J * der(w) = flange.tau;
  end Inertia;

  model Drive
    input Real phi;
    Flange flange;
  equation
    flange.phi = phi;
  end Drive;

  model Emf
    extends TwoPin;
    parameter Real k = 1;
    input Real noise "A voltage in series";
    Flange flange;
  equation
    v = k * der(flange.phi) + noise;
    flange.tau = -k * i;
  end Emf;

  model Generator
    input Real theta_in "Angle of the shaft";
    input Real w "Disturbance";
    parameter Real s = 0.2 "Level of the disturbance";
    Drive drive(phi = theta_in);
    Inertia rotor(J = 0.5);
    Emf emf(k = 1.5, noise = s * w);
    Inductor coil(L = 0.8);
    Resistor winding(R = 1), load(R = 3);
    Ground ground;
  equation
    connect(drive.flange, rotor.flange);
    connect(rotor.flange, emf.flange);
    connect(emf.p, coil.p);
    connect(coil.n, winding.p);
    connect(winding.n, load.p);
    connect(load.n, emf.n);
    connect(emf.n, ground.p);
  end Generator;
end Machines;
